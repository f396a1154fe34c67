"""Many scans, in this process or on Dask workers."""
