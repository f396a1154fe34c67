"""Projections, flats, darks and angles."""
