"""The small systems of matched rays."""
