# Four energy bins and three materials, one with a K-edge. The head holds no gadolinium, so that image should be empty.
materials: [water, bone, gadolinium]
size: 256
pixel_size: 0.1
vmis: [70]

simulate:
  size: 512
  sources:
    - name: bin
      spectrum: {kvp: 120, filters_mm: {Al: 6}}
      detector: {type: photon-counting, thresholds: [25, 50, 62, 78], resolution: 7}
      photons: 1e6
      geometry: {type: fan, views: 360, columns: 450, pitch: 0.11, offset: 0.0275, source_to_axis: 54, source_to_detector: 95}
