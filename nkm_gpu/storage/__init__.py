"""Our HDF5 formats, and atomic writes."""
