"""Spectra and attenuation tables."""
