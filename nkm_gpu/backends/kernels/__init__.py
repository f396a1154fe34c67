"""Each kernel's arguments as a typed class, in a module for each room of kernels/.

These classes are the one source of truth: `make headers` writes the C++ structs from them.
"""

from __future__ import annotations

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
# In a wheel the sources are inside the package; in a checkout, beside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
