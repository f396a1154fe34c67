"""Spectra, materials, detectors and phantoms."""
