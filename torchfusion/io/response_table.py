"""Tables of measured spectral responses, as agencies publish them and spreadsheets save them.

Long form has a band, a wavelength and a response on each line. Wide form has a wavelength and one column per band.
"""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text
from .wavelengths import LONGEST_MICROMETRES, nanometres_per_unit

_DELIMITERS = "\t;|, "  # in order of trust: commas may be decimal, and spaces may be padding
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_WAVELENGTH_HEADING = re.compile(r"wave|lambda|λ|(?<![a-z])(wl|wvl|nm|um|μm|microns?)(?![a-z])", re.IGNORECASE)
_BAND_HEADING = re.compile(r"((band|channel)[\s_-]*(name|number|no\.?|id)?|name)$", re.IGNORECASE)
_RESPONSE_HEADING = re.compile(r"resp|rsr|srf|sensitiv|value|weight", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_curves(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each band, in the table's order: rising wavelengths in nm, and the responses there with a peak of 1."""
    headings, rows = _table(path)
    points: dict[str, list[tuple[float, float]]] = {}
    for band, wavelength, response in _points(path, headings, rows):
        points.setdefault(band, []).append((wavelength, response))
    every = np.array([wavelength for pairs in points.values() for wavelength, _ in pairs])
    if not every.size or every.min() <= 0:
        raise ValueError(f"{path} has no column of positive wavelengths with responses; head that column 'wavelength'")
    if every.min() < LONGEST_MICROMETRES < every.max():
        raise ValueError(
            f"the wavelengths in {path} run from {every.min():g} to {every.max():g}; "
            "give all in nm or all in micrometres, with no thousands separator"
        )
    unit = nanometres_per_unit(every)
    return {band: _curve(path, band, np.array(pairs), unit) for band, pairs in points.items()}


def _curve(path: Path, band: str, pairs: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
    wavelengths, index = np.unique(np.round(pairs[:, 0] * unit, 6), return_inverse=True)
    # Repeated wavelengths are averaged, and negative responses are the instrument's noise.
    responses = (np.bincount(index, pairs[:, 1]) / np.bincount(index)).clip(min=0)
    if not responses.any():
        raise ValueError(f"band {band} of {path} has no positive response; remove it from the table")
    return wavelengths, responses / responses.max()


def _points(path: Path, headings: list[str], rows: list[_Row]) -> Iterator[tuple[str, float, float]]:
    """Every (band, wavelength, response) of the table."""
    band, wavelength, responses = _columns(path, headings, rows)
    label = ""
    for row in rows:
        if band is not None:
            label = row.cells[band] or label  # a spreadsheet may name a band on its first line only
        for column in responses:
            if row.cells[column].lower() not in _BLANKS:
                name = label or headings[column] or str(responses.index(column) + 1)
                yield name, _cell(path, row, wavelength), _cell(path, row, column)


def _columns(path: Path, headings: list[str], rows: list[_Row]) -> tuple[int | None, int, list[int]]:
    """Which column names the band (in long form), which holds the wavelength, and which the responses."""
    used = [column for column in range(len(headings)) if any(row.cells[column] for row in rows)]
    if any(headings) and not headings[0] and [row.cells[0] for row in rows] == list(map(str, range(len(rows)))):
        used.remove(0)  # a data frame's index
    band = next((column for column in used if _BAND_HEADING.match(headings[column])), None)
    if band is None and len(used) == 3 and _holds_labels([row.cells[used[0]] for row in rows]):
        band = used[0]
    others = [column for column in used if column != band]
    wavelength = next((column for column in others if _WAVELENGTH_HEADING.search(headings[column])), others[0])
    responses = [column for column in others if column != wavelength]
    if band is not None and len(responses) > 1:
        responses = [column for column in responses if _RESPONSE_HEADING.search(headings[column])]
        if len(responses) != 1:
            raise ValueError(f"{path} has no single column of responses; keep only band, wavelength and response")
    names = [headings[column] for column in responses if headings[column]]
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has two columns with one heading; give each band a name of its own")
    return band, wavelength, responses


def _holds_labels(cells: list[str]) -> bool:
    """Wavelengths hardly repeat; the name of a band does."""
    return 2 * len(set(cells)) <= len(cells)


def _table(path: Path) -> tuple[list[str], list[_Row]]:
    """The headings (blank if there are none) and the lines of data, all of one length."""
    lines = read_text(path).splitlines()
    rows = max((_split(lines, delimiter) for delimiter in _DELIMITERS), key=lambda rows: sum(map(_is_data, rows)))
    start = next((index for index, row in enumerate(rows) if _is_data(row) and not _is_heading(row)), None)
    if start is None:
        raise ValueError(f"{path} holds no table of numbers; save it as CSV with columns band, wavelength, response")
    above = [row for row in rows[:start] if sum(map(bool, row.cells)) > 1]
    headings = next((row for row in above[::-1] if _is_heading(row)), above[-1] if above else _Row(0, [])).cells
    # A line of one cell that is no number is a title or a note.
    body = [
        row
        for row in rows[start:]
        if row.cells != headings and (sum(map(bool, row.cells)) > 1 or _number("".join(row.cells)) is not None)
    ]
    width = max(len(row.cells) for row in body)
    if headings and (long := next((row for row in body if any(row.cells[len(headings) :])), None)):
        raise ValueError(
            f"line {long.line} of {path} has more cells than there are headings; "
            "head every column, and separate with semicolons if numbers have decimal commas"
        )
    return (headings + [""] * width)[:width], [_Row(row.line, (row.cells + [""] * width)[:width]) for row in body]


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        text = (" ".join(line.split()) if delimiter == " " else line).replace("\0", "")
        if len(text) < csv.field_size_limit() and not text.lstrip().startswith("#"):
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            rows.append(_Row(number, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def _is_data(row: _Row) -> bool:
    numbers = sum(_number(cell) is not None for cell in row.cells)
    return numbers >= 2 and 2 * numbers >= sum(cell.lower() not in _BLANKS for cell in row.cells)


def _is_heading(row: _Row) -> bool:
    """Bands may be headed by numbers, so only the wavelength's heading tells this line from data."""
    cells = row.cells[:1] if _is_data(row) else row.cells
    return any(_WAVELENGTH_HEADING.match(cell) for cell in cells)


def _cell(path: Path, row: _Row, column: int) -> float:
    value = _number(row.cells[column])
    if value is None:
        raise ValueError(
            f"line {row.line} of {path} has {row.cells[column]!r} where a number belongs; correct or remove it"
        )
    return value


def _number(text: str) -> float | None:
    if text.endswith("%"):
        value = _number(text[:-1])
        return None if value is None else value / 100
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None
