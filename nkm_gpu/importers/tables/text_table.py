"""Finds the one table of numbers in a text file, whatever surrounds and separates it."""

from __future__ import annotations

import collections
import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import InputError, one_of
from nkm_gpu.importers.arrays import the_one
from nkm_gpu.importers.files import decoding, files_of, read_lines
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats

COMMENT = re.compile(r"(?:^|(?<=\s))[\"']?(?:#(?![A-Z/]{3})|//|!)|^\s*[%;](?![;\s]*[-+.\d\"])")
NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?", re.IGNORECASE)
NUMERIC = re.compile(r"[-+]?[0-9.,]*[0-9][0-9.,]*(?:[ed][-+]?[0-9]+)?", re.IGNORECASE)
SPACED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[ '\u2019][0-9]{3})+(?:[.,][0-9]+)?")
# An absorption edge's label, which NIST may put after the atomic number.
EDGE = re.compile(r"^(\W*)[0-9]{1,2} +(?=[K-O][1-7]?\b)")
EDGE_LABEL = re.compile(r"\W*(?:[K-O](?:[1-7]|I{1,3}|IV|V)?(?:\W?edge)?|edge)\W*", re.IGNORECASE)
NO_VALUE = re.compile(
    r"\s*\"?(?:(?:nan|n/?a|null|none|-?inf\w*|#[A-Z/0]{3,}[!?]?|[-?]+)\"?\s*[\s,;|]|\"?[,;|])", re.IGNORECASE
)
# Rows of bare numbers beside a table that may be a header or a footer.
MOST_STRAYS = 3
MOST_ROWS = 2**20


class Table(NamedTuple):
    """`values` is (rows, columns), ascending in the first column. `header` is the text above it."""

    values: NDArray[np.float64]
    header: list[str]
    has_energies: bool = True


class _Row(NamedTuple):
    line: int
    numbers: list[float]
    prose: bool


def _delimiter(lines: list[str]) -> str:
    data = [line for line in lines if re.search(r"[0-9]", line) and not re.search(r"[^\W\d_]{3}", line)] or lines
    tests = {mark: re.escape(mark) for mark in ";|\t"} | {",": r",\s|\",|,\"|^[^\s]*,[^\s]*$|\s,"}
    for mark, pattern in tests.items():
        if 2 * sum(bool(re.search(pattern, line.strip(" "))) for line in data) > len(data):
            return mark
    return (
        ","
        if 2 * sum(len(re.findall(r"[0-9],[-.0-9]", line)) > len(line.split()) for line in data) > len(data)
        else " "
    )


def _cells(line: str, delimiter: str) -> list[list[str]]:
    """Each cell as its words."""
    line = EDGE.sub(r"\1", line)
    if delimiter == " ":
        return [line.replace('"', " ").split()]
    cells = [cell.strip(" \t\"'=") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    return [[re.sub(r"[ '\u2019]", "", cell)] if SPACED.fullmatch(cell) else cell.split() for cell in cells]


def _decimal_mark(words: list[str]) -> str:
    def votes(mark: str, other: str) -> int:
        """Words in which `mark` cannot be grouping thousands."""
        grouped = rf"[-+]?[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{3}})+(?:\{other}[0-9]*)?"
        return sum(mark in word and not re.fullmatch(grouped, word) for word in words)

    points, commas = votes(".", ","), votes(",", ".")
    if points or commas:
        return "," if commas > points else "."
    if doubtful := next((word for word in words if "," in word), None):
        raise InputError(f"{doubtful} may have a decimal comma or a thousands comma. Pass decimal=',' or decimal='.'.")
    return "."


def _number(word: str, decimal: str) -> float | None:
    group = "." if decimal == "," else ","
    if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}(?:\{group}[0-9]{{3}})+(?:\{decimal}[0-9]*)?", word):
        word = word.replace(group, "")
    if group in word:
        return None
    # Fortran drops the E of a three-digit exponent.
    word = re.sub(r"(?<=\.)([0-9]+)([-+][0-9]{3})$", r"\1e\2", word.replace(decimal, "."))
    return float(word.lower().replace("d", "e")) if NUMBER.fullmatch(word) else None


def _rows(lines: list[str], decimal: str | None) -> list[_Row]:
    bare = {
        number: text for number, line in enumerate(lines, 1) if (text := COMMENT.split(line, 1)[0]).strip(' \t,;|"')
    }
    delimiter = _delimiter(list(bare.values()))
    try:
        split = {number: _cells(text, delimiter) for number, text in bare.items()}
    except csv.Error as error:
        raise InputError(f"it is not a table of numbers ({error}).") from None
    words = [word for cells in split.values() for cell in cells for word in cell if NUMERIC.fullmatch(word)]
    mark = one_of("decimal", decimal, (".", ",")) if decimal else _decimal_mark(words)
    rows = []
    for line, cells in split.items():
        numbers, prose = [], False
        for cell in cells:
            values = [_number(word, mark) for word in cell if not EDGE_LABEL.fullmatch(word)]
            found = [value for value in values if value is not None]
            # A cell of words alone is a label or a note; words among numbers are a sentence, unless they trail them.
            prose |= bool(found) and values[: len(found)] != found
            numbers += found
        rows.append(_Row(line, numbers, prose))
    return rows


def _pages_joined(runs: list[list[_Row]], lines: list[str]) -> list[list[_Row]]:
    """XCOM repeats its header on every page. Rows go on across text that also stands above the table."""
    joined: list[list[_Row]] = []
    table = None
    for run in runs:
        is_table = not run[0].prose and len(run[0].numbers) > 1
        if table and is_table and len(run[0].numbers) == len(table[0].numbers):
            between = {line.strip() for line in lines[table[-1].line : run[0].line - 1]}
            if run[0].numbers[0] >= table[-1].numbers[0] and between <= {
                "",
                *(line.strip() for line in lines[: table[0].line - 1]),
            }:
                table += run
                continue
        joined.append(run)
        table = run if is_table and len(run) > len(table or ()) else table
    return joined


def _longest_run(rows: list[_Row], lines: list[str]) -> list[_Row]:
    runs = [list(run) for _, run in itertools.groupby(rows, lambda row: 0 if row.prose else len(row.numbers))]
    runs = _pages_joined(runs, lines)
    tabular = [run for run in runs if not run[0].prose and len(run[0].numbers) > 1]
    if not tabular or len(table := max(tabular, key=lambda run: (len(run) > 1, len(run) * len(run[0].numbers)))) < 2:
        raise InputError("it holds no table. Give at least two rows, each an energy and a value.")
    width = len(table[0].numbers)
    start, end = rows.index(table[0]), rows.index(table[-1]) + 1
    for run in tabular:
        if run is not table and len(run[0].numbers) == width and len(run) > MOST_STRAYS:
            between = rows[end] if run[0].line > table[0].line else rows[start - 1]
            raise InputError(
                f"line {between.line} ({lines[between.line - 1].strip()[:60]!r}) breaks the table, or there are two "
                f"tables. Give each row {width} numbers, and each table its own file."
            )
    _require_no_damaged_row(rows[:start][::-1], table, lines)
    _require_no_damaged_row(rows[end:], table[::-1], lines)
    return table


def _require_no_damaged_row(outside: list[_Row], table: list[_Row], lines: list[str]) -> None:
    """A damaged row must not pass for a header or a footer. Both lists run away from the end where they meet."""
    width, edge, inner = len(table[0].numbers), table[0].numbers[0], table[1].numbers[0]
    for place, row in enumerate(outside[: MOST_STRAYS + 1]):
        line = lines[row.line - 1]
        if "+Infinity" in line:
            # XCOM's answer for an energy under its range.
            continue
        words = re.split(r"[\s,;|]+", line.strip(' \t",;|'))
        follows = row.numbers and edge != inner and 0.3 < (row.numbers[0] - edge) / (edge - inner) < 1.7 * (place + 1)
        # A count of the rows, or a lone number, is a header or footer even where it happens to fit.
        lone = row.numbers == [len(table)] or (len(words) == 1 and not re.search(r"[,;|\t]", line))
        like_a_row = len(row.numbers) == width == len(words) - 1 if row.prose else NUMERIC.fullmatch(words[0])
        lacks_energy = place == 0 and len(row.numbers) == width - 1 and NO_VALUE.match(line)
        if lacks_energy or (follows and like_a_row and not lone):
            raise InputError(
                f"line {outside[0].line} ({lines[outside[0].line - 1].strip()[:60]!r}) is not {width} numbers like "
                "the other rows. Complete it, or remove it."
            )


def _energy_column(values: NDArray[np.float64], header: list[str]) -> int:
    """The first, unless the header names another or only the second is in order."""
    titles = [title for title in re.split(r"[,;|\t]|\s{2,}", header[-1].strip(" #")) if title] if header else []
    named = [place for place, title in enumerate(titles) if re.match(r"\W*(energ|e\b|[km]?ev\b)", title, re.IGNORECASE)]
    if len(titles) == values.shape[1] and len(named) == 1:
        return named[0]
    rising = (np.diff(values, axis=0) > 0).mean(axis=0)
    return int(values.shape[1] == 2 and rising[1] == 1 and 0.2 < rising[0] < 0.8)


def _in_order(values: NDArray[np.float64], numbers: list[int]) -> NDArray[np.float64]:
    """Turns a descending table over, and drops rows at either end that are not part of the sequence."""
    if (np.diff(values[:, 0]) < 0).sum() > (np.diff(values[:, 0]) > 0).sum():
        values, numbers = values[::-1], numbers[::-1]
    bounds = [0, *(np.flatnonzero(np.diff(values[:, 0]) < 0) + 1).tolist(), len(values)]
    first, end = max(itertools.pairwise(bounds), key=lambda run: run[1] - run[0])
    body, strays = values[first:end, 0], np.concatenate([values[:first, 0], values[end:, 0]])
    if (
        strays.size > min(MOST_STRAYS, body.size // 4)
        or ((strays > body[0]) & (strays < body[-1]) & ~np.isin(strays, body)).any()
    ):
        if np.unique(values[:, 0]).size == len(values) and strays.size > MOST_STRAYS:
            return values[np.argsort(values[:, 0])]
        raise InputError(
            f"the energies are out of order at line {numbers[bounds[1]]}. Sort the table, or comment "
            "out that line with #."
        )
    return values[first:end]


def _sheet_lines(path: Path, name: str) -> list[str]:
    import openpyxl

    with decoding(path), contextlib.closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        sheets = {
            sheet.title: sheet
            for sheet in book.worksheets
            if any(any(row) for row in sheet.iter_rows(max_row=50, values_only=True))
        }
        rows = sheets[the_one(dict.fromkeys(sheets, ()), name, path)].iter_rows(values_only=True)
        return [
            "\t".join("" if cell is None else " ".join(str(cell).split()) for cell in row)
            for row in itertools.islice(rows, MOST_ROWS)
        ]


def table_lines(source: PathLike, encoding: str | None) -> list[str]:
    """Of a text file, or of a spreadsheet as `FILE.xlsx` or `FILE.xlsx::SHEET`."""
    if re.search(r"\.xls[xm](::|$)", str(source), re.IGNORECASE):
        paths, sheet = files_of(source)
        lines = _sheet_lines(paths[0], sheet)
    else:
        lines = read_lines(source, encoding)
    return [unicodedata.normalize("NFKC", line).replace("\u2212", "-") for line in lines]


def _is_mostly_numbers(line: str) -> bool:
    """Unlike titles, such as "80 kV, 140 kV"."""
    return len(re.findall(r"[^\W\d_]+", line)) < 2 and not line.lstrip().startswith("#")


def read_rows(path: PathLike, widths: Sequence[int] | None = None) -> Table:
    """A table of measurements, in its own order. Between its first and last rows every line must be one.

    `widths` are the numbers of columns that it may have.
    """
    lines = table_lines(path, None)
    rows = [row for row in _rows(lines, None) if row.numbers or NO_VALUE.match(lines[row.line - 1] + " ")]
    counts = collections.Counter(len(row.numbers) for row in rows if not row.prose)
    if not counts or (widths is not None and counts.most_common(1)[0][0] not in widths):
        raise InputError(
            f"it holds no table of {' or '.join(map(str, widths)) + ' columns of ' if widths else ''}numbers."
        )
    width = counts.most_common(1)[0][0]
    whole = [row for row in rows if len(row.numbers) == width and not row.prose]
    for row in rows:
        beside = whole[0].line - 1 <= row.line <= whole[-1].line + 1 and width > 2 and len(row.numbers) >= width - 1
        is_damaged = beside and (not row.prose or _is_mostly_numbers(lines[row.line - 1]))
        if (len(row.numbers) != width or row.prose) and (whole[0].line < row.line < whole[-1].line or is_damaged):
            raise InputError(
                f"line {row.line} ({lines[row.line - 1].strip()[:60]!r}) is not {width} numbers like the other rows. "
                f"Complete it, or remove it."
            )
    return Table(np.array([row.numbers for row in whole]), lines[: whole[0].line - 1])


def column_titles(table: Table) -> list[str] | None:
    """From the last line of the header, if that has one for each column."""
    for line in [line for line in table.header if line.strip(' \t,;|"#-=')][-1:]:
        for separator in (r"[;|\t]", ",", r"\s{2,}", r"\s+(?![(\[])"):
            titles = [title.strip(' "') for title in re.split(separator, line.strip(" #%\t,;|"))]
            if len(titles) == table.values.shape[1]:
                return titles
    return None


def _is_energy_axis(column: Floats) -> bool:
    return bool(
        (np.diff(column) >= 0).mean() > 0.9
        or ((np.diff(column) < 0).all() and np.ptp(np.diff(column)) < 1e-6 * np.ptp(column))
    )


def arranged_table(values: Floats, header: list[str], numbers: list[int]) -> Table:
    """With the energies first and ascending. `numbers` name the rows in complaints."""
    if not np.isfinite(values).all():
        raise InputError(f"line {numbers[np.isfinite(values).all(axis=1).argmin()]} holds a number too large to use.")
    if values.shape[1] > max(len(values), 2) and (np.diff(values[0]) >= 0).all():
        values, numbers = values.T, numbers[:1] * values.shape[1]
    counts = values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    is_bin_edge = (values[1:, 0] == values[:-1, 1]).all()
    if values.shape[1] > 2 and counts and len(values) > 2 and (np.diff(values[:, 1]) >= 0).all() and not is_bin_edge:
        values = values[:, 1:]
    first = _energy_column(values, [line for line in header if line.strip()])
    values = values[:, [first, *(place for place in range(values.shape[1]) if place != first)]]
    return Table(_in_order(values, numbers), header)


def table_of_array(array: NDArray[Any]) -> Table:
    """An array may hold values alone, with no energies."""
    values = np.squeeze(array).astype(np.float64)
    if values.ndim not in (1, 2) or values.size < 2:
        raise InputError(f"an array of shape {array.shape} is not a table.")
    values = values[:, None] if values.ndim == 1 else values.T if values.shape[1] > len(values) else values
    if values.shape[1] == 1 or not any(map(_is_energy_axis, values.T[:2])):
        return Table(values, [], has_energies=False)
    return arranged_table(values, [], list(range(1, len(values) + 1)))


def table_of_lines(lines: list[str], decimal: str | None) -> Table:
    table = _longest_run(_rows(lines, decimal), lines)
    values, header = np.array([row.numbers for row in table]), lines[: table[0].line - 1]
    if values.shape[1] > max(len(values), 2):
        # The titles of a table that lies on its side begin its rows.
        header += [re.split(r"[0-9]", lines[row.line - 1])[0] for row in table]
    return arranged_table(values, header, [row.line for row in table])
