"""What a source's name stands for (`FILE`, `FILE::NAME`, a folder or a pattern), and the encoding of a text file."""

from __future__ import annotations

import codecs
import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from nkm_gpu.errors import InputError
from nkm_gpu.storage import hdf5
from nkm_gpu.storage.atomic import PathLike, as_path, existing_file
from nkm_gpu.storage.links import linked_files

TIFF = (".tif", ".tiff")
NUMBER = re.compile(r"((?<!\d)[-+])?(\d+)([.,]\d+)?")
LARGEST = 32 * 2**20
# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\ufffd"


def _in_natural_order(paths: Sequence[Path]) -> list[Path]:
    """Numbers in the names sort by value, with their signs and decimals.

    A hyphen right after a letter is a sign only if some names go without it. A point is a decimal point unless that
    would make two names equal.
    """
    stems = [str(path.with_suffix("")) for path in paths]
    found = [list(NUMBER.finditer(stem)) for stem in stems]
    sometimes_bare = {place for matches in found for place, match in enumerate(matches) if match[1] != "-"}

    def key(stem: str, matches: list[re.Match[str]], decimals: bool) -> list[tuple[str, float, float]]:
        parts, end = [], 0
        for place, match in enumerate(matches):
            after_word = match.start() > 0 and stem[match.start() - 1].isalnum()
            sign = -1 if match[1] == "-" and (place in sometimes_bare or not after_word) else 1
            fraction = (match[3] or ".0")[1:]
            value = (float(f"{match[2]}.{fraction}"), 0.0) if decimals else (float(match[2]), float(fraction))
            parts.append((stem[end : match.start()], sign * value[0], value[1]))
            end = match.end()
        return [*parts, (stem[end:], 0.0, 0.0)]

    keys = [key(stem, matches, True) for stem, matches in zip(stems, found, strict=True)]
    if len(set(map(tuple, keys))) < len(keys):
        keys = [key(stem, matches, False) for stem, matches in zip(stems, found, strict=True)]
    return [path for _, path in sorted(zip(keys, paths, strict=True))]


def tiffs_in(folder: Path) -> list[Path]:
    return _in_natural_order(
        [entry for entry in folder.iterdir() if entry.suffix.lower() in TIFF and not entry.name.startswith(".")]
    )


def files_of(source: PathLike) -> tuple[list[Path], str]:
    """The files in natural order, and the name after ::, if any."""
    path, name = as_path(source), ""
    if not os.path.exists(path) and "::" in str(source):
        before, _, name = str(source).rpartition("::")
        path = as_path(before)
    if os.path.isdir(path):
        found = tiffs_in(path)
    elif not os.path.exists(path) and re.search(r"[*?[]", str(path)):
        found = _in_natural_order([Path(match) for match in glob.glob(str(path))])
    else:
        return [existing_file(path)], name
    if not found:
        raise InputError(f"{source} holds no TIFF files. Check the path.")
    return found, name


def involved_files(source: PathLike) -> list[Path]:
    """Every file that reading `source` may touch, so that none is overwritten. Nothing, if it names no file."""
    try:
        paths = files_of(source)[0]
    except InputError:
        return []
    if len(paths) > 1:
        return paths
    # A scanner's header stands for the files beside it.
    beside = paths[0].parent.iterdir() if paths[0].suffix.lower() in (".xtekct", ".log", ".mhd") else ()
    return [
        *linked_files(paths[0]),
        *(file for file in beside if file.suffix.lower() in (*TIFF, ".ang", ".txt", ".raw", ".zraw")),
    ]


@contextlib.contextmanager
def decoding(path: PathLike) -> Iterator[None]:
    """The formats' libraries raise nearly anything on damaged files."""
    with hdf5.reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (InputError, OSError):
            raise
        except Exception as error:
            raise ValueError(f"{type(error).__name__}: {error}") from None


def read_lines(path: PathLike, encoding: str | None = None) -> list[str]:
    """Bytes of an unmarked legacy code page become UNREADABLE: harmless in a comment, and an error in a value."""
    path = existing_file(path)
    try:
        if path.stat().st_size > LARGEST:
            raise InputError(f"{path} is over {LARGEST >> 20} MiB, too large for a table or a config. Check the path.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive, not text. Save it as CSV.")
    encoding = encoding or next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        content = raw.decode(encoding or "utf-8", errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not a text encoding. Try 'utf-8' or 'cp1252'.") from None
    if "\0" in content:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
