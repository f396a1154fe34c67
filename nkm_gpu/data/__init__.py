"""Values that run nothing."""
