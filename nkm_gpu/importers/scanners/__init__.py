"""Scanners' own files. docs/importing.md says which conventions were checked, and against what."""
