"""Text files as editors and spreadsheets save them: their characters, their cells, and the numbers in those."""

import csv
import json
import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .errors import Refusal

# The longest headers and response tables are a few megabytes.
MAX_TEXT_BYTES = 64 * 2**20

# What is not UTF-8 is read as Windows' western code page. Numbers and keywords are the same in every code page.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
# A declaration that can be read byte by byte is not in UTF-16 or UTF-32, whatever it says.
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", re.IGNORECASE)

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


def read_text(path: Path) -> str:
    """The file's text with plain line ends, spaces and minus signs."""
    text = unicodedata.normalize("NFKC", _decoded(path)).replace("\N{MINUS SIGN}", "-")
    return "\n".join(text.splitlines())


def read_xml(path: Path) -> ElementTree.Element:
    text = _decoded(path).strip()
    if "<!DOCTYPE" in text:  # its entities could name files, or fill the memory
        raise Refusal(f"{path} has a DOCTYPE, which GDAL never writes. Remove it.")
    return ElementTree.fromstring(text)


def _decoded(path: Path) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise Refusal(f"{path} is over {MAX_TEXT_BYTES >> 20} MB, too long for a header or a table. Check the path.")
    declared = _XML_ENCODING.match(content := path.read_bytes())
    try:
        text = content.decode(declared[1].decode() if declared else json.detect_encoding(content))
    except (UnicodeDecodeError, LookupError):
        text = content.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    return text.replace("\ufeff", "").rstrip("\x1a")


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
