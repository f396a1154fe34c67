"""What the text headers of scanners share."""

from __future__ import annotations

import collections
import re
from pathlib import Path

from nkm_gpu.errors import InputError, number
from nkm_gpu.importers.files import read_lines, tiffs_in
from nkm_gpu.importers.stored import Stored
from nkm_gpu.importers.tiff import open_tiffs
from nkm_gpu.physics.material import Material

USUAL_DIGITS = (4, 8)


class Header:
    """Lines of `key=value`, whatever their section or case. The first of a repeated key counts."""

    def __init__(self, path: Path) -> None:
        pairs = [line.partition("=")[::2] for line in read_lines(path) if "=" in line]
        self._values = {"".join(key.lower().split()): value.strip().strip('"') for key, value in reversed(pairs)}

    def text(self, key: str) -> str:
        return self._values.get("".join(key.lower().split()), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not self.text(key) and default is not None:
            return default
        try:
            return number(key, float(self.text(key).replace(",", ".")))
        except ValueError:
            raise InputError(
                f"its {key} must be a number, and is {self.text(key) or 'missing'}. Copy the file again."
            ) from None


def _numbered_files(folder: Path, prefix: str, digits: int | None) -> dict[int, Path]:
    """Another scan's name may be this one's and a digit or a sign more, so one form of name is taken.

    That is the shortest with a usual number of digits, or else the shortest.
    """
    name = re.compile(rf"{re.escape(prefix)}([-_ ]?)(\d+)", re.IGNORECASE)
    forms: dict[tuple[str, int], dict[int, Path]] = collections.defaultdict(dict)
    for path in tiffs_in(folder):
        if (found := name.fullmatch(path.stem)) and digits in (None, len(found[2])):
            forms[found[1], len(found[2])][int(found[2])] = path
    starting = [form for form, files in forms.items() if min(files) <= 1] or list(forms)
    if not starting:
        return {}
    sign, width = min(starting, key=lambda form: (form[1] not in USUAL_DIGITS, len(form[0]) + form[1], form))
    # Numbers outgrow their zeros.
    longer = {
        n: path
        for (other, _), files in forms.items()
        for n, path in files.items()
        if other == sign and n >= 10**width and path.stem.endswith(f"{prefix[-1:]}{sign}{n}")
    }
    return longer | forms[sign, width]


def numbered_frames(folder: Path, prefixes: list[str], count: int, digits: int | None = None) -> Stored:
    """The first `count` of the TIFF files named by a number after the first of the prefixes that any has.

    A name in a header can be in a code page that cannot be told, and then the header's own file name serves.
    """
    prefixes = list(filter(None, prefixes))
    prefix = next((prefix for prefix in prefixes if _numbered_files(folder, prefix, digits)), prefixes[0])
    numbered = _numbered_files(folder, prefix, digits)
    first = min(min(numbered, default=0), 1)
    if missing := [index for index in range(first, first + min(count, len(numbered) + 1)) if index not in numbered]:
        raise InputError(
            f"it lists {count} projections, but number {missing[0]} of {folder / prefix}*.tif is not there. Copy the "
            f"whole folder."
        )
    frames = open_tiffs([numbered[index] for index in range(first, first + count)])
    return frames if len(frames.shape) == 3 else frames[()][None]


def parse_filters(text: str) -> dict[str, float] | None:
    """From words such as "Al 0.5mm + Cu 38um". None if they cannot be read."""
    if re.fullmatch(r"(no\s*filter|none|no|air|open)?", text.strip(), re.IGNORECASE):
        return {}
    filters = {}
    for sheet in text.split("+"):
        name = re.search(r"[A-Za-z]+", re.sub(r"(?<![A-Za-z])[mu\u00b5]m\b", "", sheet))
        size = re.search(r"(\d*[.,]?\d+)\s*([u\u00b5]m)?", sheet)
        if not name or not size:
            return None
        try:
            Material.named(name[0].capitalize())
        except InputError:
            return None
        filters[name[0].capitalize()] = float(size[1].replace(",", ".")) * (1e-3 if size[2] else 1)
    return filters
