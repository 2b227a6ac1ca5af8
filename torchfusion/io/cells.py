"""Lines of text as cells, and cells as numbers."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

DELIMITERS = "\t;|, "  # in order of trust: commas may be decimal, and spaces may be padding
WAVELENGTH_HEADING = re.compile(r"wave|lambda|λ|(?<![a-z])(wl|wvl|nm|um|μm|microns?)(?![a-z])", re.IGNORECASE)
# What a spreadsheet writes for a formula that failed, in any language: #DIV/0!, #NAME?, #WERT!, #¡VALOR!, #ЗНАЧ!
FAILED_FORMULA = re.compile(r"#[¡¿]?[^\W\da-z][^\Wa-z]*(?:[/.][^\Wa-z]+)?[!?]")
# Its "not available" may stand for an empty cell. Neither starts a comment.
NOT_AVAILABLE = re.compile(r"#(N/A|N/D|NV|N/B)\b")
_NO_COMMENT = re.compile(f"{FAILED_FORMULA.pattern}|{NOT_AVAILABLE.pattern}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def best_rows(path: Path, lines: list[str], merit: Callable[[list[Row]], Any]) -> list[Row]:
    """Split by the delimiter that has most merit."""
    rows = max((_split(lines, delimiter) for delimiter in DELIMITERS), key=merit)
    for row in rows:  # wherever one stands, or its line might pass for a title and its column for notes
        if failed := next(filter(FAILED_FORMULA.fullmatch, row.cells), None):
            raise ValueError(f"line {row.line} of {path} has {failed!r} where a number belongs; correct its formula")
    return rows


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """Without comments and empty lines."""
    rows = []
    for line_number, line in enumerate(lines, 1):
        text = (" ".join(line.split()) if delimiter == " " else line).replace("\0", "")
        if len(text) < csv.field_size_limit() and comment_start(text.lstrip()) != 0:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            rows.append(Row(line_number, [cell.strip() for cell in cells]))
    return [row for row in rows if any(row.cells)]


def comment_start(line: str) -> int | None:
    return next((mark.start() for mark in re.finditer("#", line) if not _NO_COMMENT.match(line, mark.start())), None)


def number_in(path: Path, row: Row, cell: str) -> float:
    if (value := number(cell)) is None:
        raise ValueError(f"line {row.line} of {path} has {cell[:40]!r} where a number belongs; correct or remove it")
    return value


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
