"""Text files in the encodings that people save them in."""

from __future__ import annotations

import codecs

from nkm_gpu.errors import InputError
from nkm_gpu.storage.atomic import PathLike, existing_file

LARGEST = 32 * 2**20
# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNREADABLE = "\ufffd"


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
