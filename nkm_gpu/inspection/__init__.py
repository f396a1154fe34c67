"""What is wrong with this scan, or with this result."""

from __future__ import annotations
