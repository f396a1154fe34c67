# From a photon counter's files to maps of iodine and gadolinium.
nkm-gpu import specimen.npy --flats air.npy --axes views,bins,rows,columns --counters thresholds \
    --spectrum 120,Al=3 --detector thresholds=22:34:51:64:80,resolution=7 \
    --geometry cone --angles 0:360 --pitch 0.25 --source-to-axis 30 --source-to-detector 50 -o counter-scan.h5
nkm-gpu calibrate slabs.npy --flats air.npy --axes views,bins,rows,columns --counters thresholds \
    --steps 'PMMA,Al,20 mg/ml iodine,20 mg/ml gadolinium' --thicknesses slabs.csv --like counter-scan.h5 -o counter.h5
nkm-gpu reconstruct counter-scan.h5 --calibration counter.h5 --materials water,iodine,gadolinium -o agents.h5
