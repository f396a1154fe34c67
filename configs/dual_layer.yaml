# One tube and two scintillator layers, each a channel. The rays match, so "auto" takes two steps.
materials: [water, bone]
size: 256
pixel_size: 0.1
vmis: [70]

simulate:
  size: 512
  sources:
    - name: layer
      spectrum: {kvp: 120, filters_mm: {Al: 6}}
      detector:
        type: scintillator
        layers_mm: [[yag, 1.0], [gadolinium oxysulfide, 2.0]]
      photons: 1e6
      geometry: {type: fan, views: 360, columns: 450, pitch: 0.11, offset: 0.0275, source_to_axis: 54, source_to_detector: 95}
