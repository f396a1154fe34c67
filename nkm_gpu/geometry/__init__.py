"""Beams, grids, and their ASTRA counterparts."""
