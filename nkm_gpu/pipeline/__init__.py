"""The public functions that choose a method and run it."""
