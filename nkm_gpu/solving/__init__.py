"""Sets a solver up for one part of a scan, and runs it."""
