"""Text files as editors and spreadsheets save them, in any encoding."""

import json
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

from .errors import Refusal

# The longest headers and response tables are a few megabytes.
MAX_TEXT_BYTES = 64 * 2**20

# What is not UTF-8 is read as Windows' western code page. Numbers and keywords are the same in every code page.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
# A declaration that can be read byte by byte is not in UTF-16 or UTF-32, whatever it says.
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", re.IGNORECASE)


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
