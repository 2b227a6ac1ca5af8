"""Small arrays that people type or export: a blur kernel, a list of wavelengths, or a response matrix."""

from pathlib import Path

import numpy as np

from .array_files import SUFFIXES, read_arrays
from .cells import WAVELENGTH_HEADING, Row, best_rows, comment_start, count_numbers, number_in
from .errors import Refusal, decoding
from .text import read_text
from .wavelengths import SHORTEST_NM


def read_matrix(path: Path) -> np.ndarray:
    """A `.npy` array, or rows of numbers below any titles."""
    if path.suffix.lower() == ".npy":
        with decoding(path):
            return np.load(path, mmap_mode="r", allow_pickle=False).astype(float)
    return _numbers(path, _titles_and_body(path)[1])


def read_wavelengths(path: Path, bands: int) -> np.ndarray:
    """A list or, of a table with a line per band, the column that is headed as wavelengths or follows band numbers."""
    if path.suffix.lower() == ".npy":
        return read_matrix(path).ravel()
    titles, body = _titles_and_body(path)
    for title in titles:
        named = [index for index, cell in enumerate(title.cells) if WAVELENGTH_HEADING.search(cell)]
        if named and len(title.cells) > 1 and len(body) == bands and len(title.cells) >= len(body[0].cells) > 1:
            return _numbers(path, [Row(row.line, row.cells[named[0] :][:1] or [""]) for row in body]).ravel()
    table = _numbers(path, body)
    if bands > 2 and np.array_equal(table.ravel(), np.arange(1, bands + 1)):
        raise ValueError(f"{path} holds only the numbers of the bands; add their wavelengths")
    if len(table) != bands or table.shape[1] == 1:
        return table.ravel()
    if table.shape[1] == 2 and np.array_equal(table[:, 0] - (table[0, 0] == 1), np.arange(bands)):
        return table[:, 1]
    raise ValueError(f"{path} has {table.shape[1]} columns; head one 'wavelength', and write decimals with a point")


def read_response(path: Path, scene_bands: int | None, variable: str | None = None) -> np.ndarray:
    """A (sharp bands, scene bands) matrix, stored either way round. By default the scene's side is the longer one.

    Text that may hold curves raises a plain `ValueError`. Any other fault is a `Refusal`.
    """
    is_text = path.suffix.lower() not in (*SUFFIXES, ".npy")
    tables = read_arrays(path) if path.suffix.lower() in SUFFIXES else {"a table": read_matrix(path)}
    chosen = [np.atleast_2d(table.squeeze()) for name, table in tables.items() if variable in (None, name)]
    if len(chosen) > 1:  # beside the scene, its wavelengths or its size
        chosen = [x for x in chosen if x.ndim == 2 and x.size > 1 and scene_bands in (None, *x.shape)]
        chosen = [x for x in chosen if not any(map(_lists_bands, x if x.shape[1] > len(x) else x.T))]
    listing = ", ".join(f"{name} {table.shape}" for name, table in tables.items()) or "no numbers"
    if len(chosen) != 1 or chosen[0].ndim != 2:
        raise Refusal(f"{path} holds {listing}; name the one that is the response matrix, as in {path.name}:NAME")
    table, bands = chosen[0].astype(float), scene_bands or max(chosen[0].shape)
    lines = table if table.shape[1] > len(table) and (table.shape[1] == bands or not is_text) else table.T
    titles = [cell for title in (_titles_and_body(path)[0] if is_text else ()) for cell in title.cells]
    if len(lines) > 1 and (any(map(_lists_bands, lines)) or any(map(WAVELENGTH_HEADING.match, titles))):
        raise (ValueError if is_text else Refusal)(f"{path} is no bare matrix: it lists wavelengths or band numbers")
    if is_text and table.shape[1] == 2 and not (table % 1).any() and table[:, 0].max() <= 1 < table[:, 1].max():
        raise Refusal(f"{path} may be one column with decimal commas, or two columns; write decimals with a point")
    if bands not in table.shape:
        raise Refusal(f"{path} holds {listing}, but the scene has {bands} bands; give a row or a column for each")
    return table if table.shape[1] == bands else table.T


def _lists_bands(line: np.ndarray) -> bool:
    """Whether these are wavelengths or band numbers, not weights. Those of AVIRIS step back here and there."""
    ordered = len(line) > 1 and abs(np.sign(np.diff(line)).mean()) > 0.8
    return bool(line.min() >= SHORTEST_NM or (ordered and line[1:].min() >= SHORTEST_NM / 1000))


def _titles_and_body(path: Path) -> tuple[list[Row], list[Row]]:
    lines = [line[: comment_start(line)] for line in read_text(path).splitlines()]
    rows = _filled(best_rows(path, lines, lambda rows: _plausibility(_filled(rows))))
    start = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise ValueError(f"{path} holds no rows of numbers; save it as plain text or as .npy")
    return rows[:start], rows[start:]


def _is_data(row: Row) -> bool:
    return 2 * count_numbers(row) >= len(row.cells) and not any(map(WAVELENGTH_HEADING.search, row.cells))


def _numbers(path: Path, rows: list[Row]) -> np.ndarray:
    values = [[number_in(path, row, cell) for cell in row.cells] for row in rows]
    if odd := next((row for row in rows if len(row.cells) != len(rows[0].cells)), None):
        lines = f"lines {rows[0].line} and {odd.line} of {path}"
        raise ValueError(f"{lines} differ in length; give equal rows, and write decimals with a point")
    return np.array(values)


def _filled(rows: list[Row]) -> list[Row]:
    """Without the empty cells that a spreadsheet leaves to the left of all rows, and to the right of each."""
    used = [[index for index, cell in enumerate(row.cells) if cell] for row in rows]
    first = min((indices[0] for indices in used), default=0)
    return [Row(row.line, row.cells[first : indices[-1] + 1]) for row, indices in zip(rows, used, strict=True)]


def _plausibility(rows: list[Row]) -> tuple[int, int]:
    """A delimiter is right if it leaves whole lines of numbers, and then the more the better."""
    return sum(count_numbers(row) == len(row.cells) for row in rows), sum(map(count_numbers, rows))
