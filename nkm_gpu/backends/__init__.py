"""Devices behind one small protocol, and the typed arguments of their kernels."""
