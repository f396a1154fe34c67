"""The public functions: they choose, check and report."""
