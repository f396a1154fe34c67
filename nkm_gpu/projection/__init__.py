"""Traced rays and their waves, ASTRA's rows, and filtered back-projection."""
