"""The whole system, a ray at a time."""
