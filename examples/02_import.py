"""Reads two TIFF folders into a scan file. The spectra are only what the tube's settings suggest."""

import nkm_gpu as nkm

spectra = [nkm.Spectrum.tube(kvp, {"Al": 2.5}, bin_width=2) for kvp in (80, 140)]
for name in ("phantom", "specimen"):
    scan = nkm.import_scan(
        [f"{name}-80kV", f"{name}-140kV"],
        spectra,
        flats=5e5,
        angles="0:360",
        geometry="fan",
        pitch=0.32,
        source_to_axis=50,
        source_to_detector=90,
    )
    scan.save(f"{name}.h5")
