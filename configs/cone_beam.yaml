# A circular cone beam round a 1.6 cm slab of the head. The grid's height follows from the detector's.
materials: [water, bone]
size: 128
pixel_size: 0.2

simulate:
  size: 256
  slices: 16
  sources:
    - name: 80 kVp
      spectrum: {kvp: 80, filters_mm: {Al: 6}}
      photons: 1e5
      geometry: &cone {type: cone, views: 200, columns: 192, rows: 12, pitch: 0.26, row_pitch: 0.3, source_to_axis: 54, source_to_detector: 95}
    - name: 140 kVp
      spectrum: {kvp: 140, filters_mm: {Al: 6, Cu: 1}}
      photons: 1e5
      geometry: {<<: *cone, start_deg: 0.9}
