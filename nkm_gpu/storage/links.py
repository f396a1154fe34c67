"""The other files that an HDF5 file takes its data from."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nkm_gpu.storage.atomic import PathLike, as_path


def located(name: str, parent: Path) -> Path | None:
    """Where HDF5 finds a file that `parent` links to."""
    if name == ".":
        return parent
    relative = Path(name).name if os.path.isabs(name) else name
    prefixes = [
        folder.replace("${ORIGIN}", str(parent.parent))
        for folder in os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
        if folder
    ]
    places = [
        *([Path(name)] if os.path.isabs(name) else []),
        *(Path(folder, relative) for folder in [*prefixes, str(parent.parent), "."]),
    ]
    return next((place for place in places if os.path.isfile(place)), None)


def lies_within(mapping: Any, shape: tuple[int, ...]) -> bool:
    """Whether a source of this shape holds all that a virtual dataset's mapping takes from it."""
    import h5py

    if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(math.prod(shape) == mapping.vspace.get_select_npoints())
    last = mapping.src_space.get_select_bounds()[1]
    return len(last) == len(shape) and all(index < size for index, size in zip(last, shape, strict=True))


def mapped_values(mappings: Sequence[Any]) -> int:
    """How many of a virtual dataset's values have a source. Mappings may overlap."""
    import h5py

    union = None
    for space in (mapping.vspace for mapping in mappings):
        if space.get_select_type() == h5py.h5s.SEL_ALL:
            return int(space.get_select_npoints())
        union = space if union is None else union.combine_select(space, h5py.h5s.SELECT_OR)
    return 0 if union is None else int(union.get_select_npoints())


def _named_in(file: Any) -> Iterator[str]:
    import h5py

    names: list[str] = []
    file.visit_links(names.append)
    for name in names:
        if isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            yield from {source.file_name for source in node.virtual_sources()} if node.is_virtual else ()
            yield from (external for external, _, _ in node.external or ())


def linked_files(path: PathLike) -> set[Path]:
    """The file, and every file that it reaches by links or virtual datasets, however indirectly."""
    import h5py

    found, waiting = set(), [as_path(path)]
    while waiting:
        if (current := waiting.pop()).resolve() in found:
            continue
        found.add(current.resolve())
        # A file that cannot be opened is refused when it is read.
        with contextlib.suppress(OSError, KeyError, ValueError, RuntimeError), h5py.File(current, "r") as file:
            waiting += filter(None, (located(name, current) for name in _named_in(file)))
    return found
