"""A stored result with an awkward name and place, for exports and reports."""

import nkm_gpu as nkm

GRID = nkm.Grid((5, 6, 7), 0.2, slice_thickness=0.3, center=(1, 2, 3))


HOSTILE = "</script><img src=x onerror=alert(1)>"
