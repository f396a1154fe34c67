# Two tubes 95 degrees apart. The second sees only the middle 19 cm, and outside that one spectrum cannot split the
# materials. The bounds keep it from filling the air with opposite amounts of each.
bounds: [0, null]
materials: [water, bone]
size: 256
pixel_size: 0.1
vmis: [70]

simulate:
  size: 512
  sources:
    - name: 80 kVp
      spectrum: {kvp: 80, filters_mm: {Al: 6}}
      photons: 2e5
      geometry: &fan
        type: fan
        curved: true
        views: 360
        columns: 450
        pitch: 0.11
        offset: 0.0275
        source_to_axis: 54
        source_to_detector: 95
    - name: 140 kVp with tin
      spectrum: {kvp: 140, filters_mm: {Al: 6, Sn: 0.4}}
      photons: 2e5
      geometry: {<<: *fan, start_deg: 95, columns: 310}
