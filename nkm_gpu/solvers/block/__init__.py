"""Steps on a view at a time, with footprints."""
