# A circular cone beam round 12 slices of the head. The grid's height follows from the detector's.
materials: [water, bone]
size: 96
pixel_size: 0.27

simulate:
  size: 192
  slices: 12
  sources:
    - name: 80 kVp
      spectrum: {kvp: 80, filters_mm: {Al: 6}}
      photons: 5e5
      geometry: &cone {type: cone, views: 120, columns: 128, rows: 12, pitch: 0.4, source_to_axis: 54, source_to_detector: 95}
    - name: 140 kVp
      spectrum: {kvp: 140, filters_mm: {Al: 6, Cu: 1}}
      photons: 5e5
      geometry: {<<: *cone, start_deg: 1.5}
