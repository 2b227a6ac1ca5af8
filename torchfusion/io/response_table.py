"""Tables of measured spectral responses, as agencies publish them and spreadsheets save them.

Long form has a band, a wavelength and a response on each line. Wide form has a column, or a line, per band.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .cells import WAVELENGTH_HEADING, Row, best_rows, count_numbers, number, number_in
from .text import read_text
from .wavelengths import LONGEST_MICROMETRES, SHORTEST_NM, nanometres_per_unit

_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_BAND_HEADING = re.compile(r"((band|channel)[\s_-]*(name|number|no\.?|id)?|name)$", re.IGNORECASE)
_RESPONSE_HEADING = re.compile(r"resp|rsr|srf|sensitiv|value|weight", re.IGNORECASE)


def read_curves(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each band, in the table's order: rising wavelengths in nm, and the responses there with a peak of 1."""
    headings, rows = _table(path)
    points: dict[str, list[tuple[float, float]]] = {}
    for band, wavelength, response in _points(path, headings, rows):
        points.setdefault(band, []).append((wavelength, response))
    every = np.array([wavelength for pairs in points.values() for wavelength, _ in pairs])
    # Weights in the first column of a matrix would pass for micrometres.
    if not every.size or every.min() * nanometres_per_unit(every.min()) < SHORTEST_NM / 2:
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
    # The odd repeated wavelength is averaged, and negative responses are the instrument's noise.
    responses = (np.bincount(index, pairs[:, 1]) / np.bincount(index)).clip(min=0)
    if not responses.any():
        raise ValueError(f"band {band} of {path} has no positive response; remove it from the table")
    if len(wavelengths) == 1:
        raise ValueError(
            f"band {band!r} of {path} has one point, not a curve; correct that line, "
            "or use from_bands for a list of centres and widths"
        )
    if 2 * len(wavelengths) <= len(pairs):
        raise ValueError(f"{path} repeats its wavelengths within {band!r}; add a column that names each line's band")
    return wavelengths, responses / responses.max()


def _points(path: Path, headings: list[str], rows: list[Row]) -> Iterator[tuple[str, float, float]]:
    """Every (band, wavelength, response) of the table."""
    band, wavelength, responses = _columns(path, headings, rows)
    label = ""
    spellings: dict[str, str] = {}
    for column in responses:
        for row in rows:
            if band is not None and row.cells[band]:  # a spreadsheet may name a band on its first line only
                label = spellings.setdefault(row.cells[band].casefold(), row.cells[band])
            if row.cells[column].lower() not in _BLANKS:
                name = label or headings[column] or str(responses.index(column) + 1)
                yield name, number_in(path, row, row.cells[wavelength]), number_in(path, row, row.cells[column])


def _columns(path: Path, headings: list[str], rows: list[Row]) -> tuple[int | None, int, list[int]]:
    """Which column names the band (in long form), which holds the wavelength, and which the responses."""
    used = [column for column in range(len(headings)) if any(row.cells[column] for row in rows)]
    if rows and any(headings) and not headings[0] and all(row.cells[0] == str(at) for at, row in enumerate(rows)):
        used.remove(0)  # a data frame's index
    band = next((column for column in used if _BAND_HEADING.match(headings[column])), None)
    if band is None and len(used) == 3 and 2 * len({row.cells[used[0]] for row in rows}) <= len(rows):
        band = used[0]  # wavelengths hardly repeat; the name of a band does
    others = [
        column for column in used if column != band and any(number(row.cells[column]) is not None for row in rows)
    ]
    if len(others) < 2:
        raise ValueError(f"{path} needs a column of wavelengths and one of responses; check that both hold numbers")
    wavelength = next((column for column in others if WAVELENGTH_HEADING.search(headings[column])), others[0])
    responses = [column for column in others if column != wavelength]
    if band is not None and len(responses) > 1:
        responses = [column for column in responses if _RESPONSE_HEADING.search(headings[column])]
        if len(responses) != 1:
            raise ValueError(f"{path} has no single column of responses; keep only band, wavelength and response")
    names = [headings[column] for column in responses if headings[column]]
    if len(set(names)) < len(names):
        raise ValueError(f"{path} has two columns with one heading; give each band a name of its own")
    return band, wavelength, responses


def _table(path: Path) -> tuple[list[str], list[Row]]:
    """The headings (blank if there are none) and the lines of data, all of one length."""
    rows = best_rows(path, read_text(path).splitlines(), lambda rows: sum(map(_is_data, rows)))
    start = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise ValueError(f"{path} holds no table of numbers; save it as CSV with columns band, wavelength, response")
    if _has_a_line_per_band(rows[start:]):
        first, *columns = itertools.zip_longest(*(row.cells for row in rows[start:]), fillvalue="")
        return ["wavelength", *first[1:]], [Row(rows[start].line, list(cells)) for cells in columns]
    headings, body = _headings_and_body(rows, start)
    if headings and (long := next((row for row in body if any(row.cells[len(headings) :])), None)):
        raise ValueError(
            f"line {long.line} of {path} has more cells than there are headings; "
            "head every column, and separate with semicolons if numbers have decimal commas"
        )
    width = max((len(row.cells) for row in body), default=0)
    return (headings + [""] * width)[:width], [Row(row.line, (row.cells + [""] * width)[:width]) for row in body]


def _has_a_line_per_band(rows: list[Row]) -> bool:
    labels = [row.cells[0] for row in rows]
    named = _BAND_HEADING.match(labels[0]) or all(number(label) is None for label in labels)
    return bool(named) and len(set(labels)) == len(labels) > 1 and len(rows[0].cells) > 3


def _headings_and_body(rows: list[Row], start: int) -> tuple[list[str], list[Row]]:
    """Leaves out titles, units and notes. `start` is the first line with two numbers."""
    if _names_wavelengths(rows[start]):  # the bands are headed by numbers
        start += 1
    above = [row for row in rows[:start] if sum(map(bool, row.cells)) > 1]
    heading = max(above, key=lambda row: (_names_wavelengths(row), sum(map(bool, row.cells))), default=Row(0, []))
    # A line of words under the headings gives units; one with a number in it is faulty data, to be reported.
    body = [row for row in rows[:start] if row.line > heading.line and count_numbers(row)]
    body += [row for row in rows[start:] if sum(map(bool, row.cells)) > 1 or count_numbers(row)]
    return heading.cells, [row for row in body if row.cells != heading.cells]


def _is_data(row: Row) -> bool:
    return count_numbers(row) >= 2


def _names_wavelengths(row: Row) -> bool:
    """A cell such as "450 nm" does not count: it is the name of a band."""
    return any(WAVELENGTH_HEADING.search(cell) and not re.search(r"\d", cell) for cell in row.cells)
