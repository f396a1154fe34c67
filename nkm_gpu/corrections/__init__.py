"""A scan in, a corrected scan and findings out."""
