"""Measurements. Each module with a main() rewrites its part of docs/."""
