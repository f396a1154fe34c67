# Fast kVp switching: the 140 kVp views lie half a step after the 80 kVp ones.
#   nkm-gpu simulate --config configs/kvp_switching.yaml -o scan.h5
#   nkm-gpu reconstruct scan.h5 --config configs/kvp_switching.yaml -o result.h5
materials: [water, bone]
size: 256
pixel_size: 0.1
vmis: [60, 100]

simulate:
  size: 512
  sources:
    - name: 80 kVp
      spectrum: {kvp: 80, filters_mm: {Al: 6}}
      detector: {type: energy-integrating}
      photons: 3e5
      geometry: &fan
        type: fan
        curved: true
        views: 360
        columns: 450
        pitch: 0.11
        offset: 0.0275
        source_to_axis: 54
        source_to_detector: 95
    - name: 140 kVp
      spectrum: {kvp: 140, filters_mm: {Al: 6}}
      detector: {type: energy-integrating}
      photons: 3e5
      geometry: {<<: *fan, start_deg: 0.5}
