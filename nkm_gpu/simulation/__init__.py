"""Scans of known objects: phantoms, ideal readings, and what a real scanner adds."""
