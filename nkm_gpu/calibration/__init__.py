"""Spectra, scatter and geometry, fitted to data."""
