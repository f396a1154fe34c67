"""Projectors and spectral models for other people's code: SciPy and PyTorch."""
