"""First images for the iteration."""
