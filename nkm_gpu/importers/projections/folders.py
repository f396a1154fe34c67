"""A folder of TIFF files, which may hold flat and dark fields among the projections."""

from __future__ import annotations

import collections
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from nkm_gpu.errors import InputError
from nkm_gpu.importers.projections.recording import Recording
from nkm_gpu.importers.tiff import open_tiffs

log = logging.getLogger(__name__)

FLAT_NAME = re.compile(
    r"(?<![a-z])(flat|white|bright|gain|open.?beam|air|(?:ff|ob|io|ref|refhst|fl)(?![a-z]))", re.IGNORECASE
)
DARK_NAME = re.compile(r"(?<![a-z])(dark|black|offset|(?:df|di|dc|dk)(?![a-z]))", re.IGNORECASE)
# Files named unlike the rest are left out if they are no more than this share.
STRAYS = 0.1


def _pattern(path: Path) -> str:
    return re.sub(r"[-+]?\d+(?:[.,]\d+)?", "#", path.stem)


def _listed(paths: Sequence[Path]) -> str:
    return ", ".join(path.name for path in paths[:3]) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")


def read_folder(
    paths: Sequence[Path], flat_files: Sequence[Path] | None, dark_files: Sequence[Path] | None
) -> Recording:
    """`flat_files` and `dark_files` are those that the user named, or None if they gave no flats or darks at all."""
    named = {path.resolve() for path in [*(flat_files or []), *(dark_files or [])]}
    paths = [path for path in paths if path.resolve() not in named]
    if not paths:
        raise InputError("all its files are named as flats or darks, which leaves no projections.")
    main, count = collections.Counter(map(_pattern, paths)).most_common(1)[0]

    def marked(name: re.Pattern[str]) -> list[Path]:
        """Files with such a word that the projections lack, which may be of an "air filter"."""
        return [path for path in paths if count > 1 and set(name.findall(_pattern(path))) - set(name.findall(main))]

    darks = marked(DARK_NAME)
    flats = [path for path in marked(FLAT_NAME) if path not in darks]
    views = [path for path in paths if path not in {*flats, *darks}] if flats or darks else paths
    strays = [path for path in views if _pattern(path) != main]
    if strays and len(strays) <= max(1, STRAYS * len(views)) < count:
        log.warning(
            "Leaving out %s, not named like the projections (%s). A pattern takes just what it matches.",
            _listed(strays),
            main,
        )
        views = [path for path in views if _pattern(path) == main]
    elif strays and count > 1:
        log.warning("Files named unlike one another are all taken as projections: %s beside %s.", _listed(strays), main)

    recording = Recording(data=open_tiffs(views))
    for kind, found, given in (("flat", flats, flat_files), ("dark", darks, dark_files)):
        if found:
            log.info("%s %s as %s fields.", "Taking" if given is None else "Leaving out", _listed(found), kind)
    if flats and flat_files is None:
        recording.flats = [(0, open_tiffs(flats))]
    if darks and dark_files is None:
        recording.darks = open_tiffs(darks)
    return recording
