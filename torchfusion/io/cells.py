"""Lines of text as cells, and cells as numbers."""

import csv
import math
import re
from typing import NamedTuple

DELIMITERS = "\t;|, "  # in order of trust: commas may be decimal, and spaces may be padding
WAVELENGTH_HEADING = re.compile(r"wave|lambda|λ|(?<![a-z])(wl|wvl|nm|um|μm|microns?)(?![a-z])", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Without comments and empty lines."""
    rows = []
    for line_number, line in enumerate(lines, 1):
        text = (" ".join(line.split()) if delimiter == " " else line).replace("\0", "")
        if len(text) < csv.field_size_limit() and not text.lstrip().startswith("#"):
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            rows.append(Row(line_number, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def count_numbers(row: Row) -> int:
    return sum(number(cell) is not None for cell in row.cells)


def number(text: str) -> float | None:
    """A comma is a decimal one."""
    if text.endswith("%"):
        value = number(text[:-1])
        return None if value is None else value / 100
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None
