"""ENVI images: a text header beside a file of raw values.

GDAL reads them by a tidy copy of the header. It would take a wrong field for its default, and a short file for sparse.
"""

import glob
import math
import re
from dataclasses import dataclass
from pathlib import Path

from affine import Affine

from . import gdal
from .cells import number
from .description import REFLECTANCE_ITEM
from .errors import Refusal, damaged, require_length
from .gdal_images import open_with_gdal
from .raster import Source
from .side_files import beside
from .text import read_text

DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".flt", ".envi", ".cube", ".hyspex")
_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 12: 2, 13: 4, 14: 8, 15: 8}  # of each real data type
_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(\s*\{[^}]*\}?|.*)", re.MULTILINE)
_LAYOUT = ("samples", "lines", "bands", "data type", "header offset", "byte order", "file compression")
_LISTS = ("major frame offsets", "default bands", "rpc info", "map info", "projection info", "coordinate system string")
# GDAL rounds some of these, and joins the wavelengths to the names.
_BAND_LISTS = {"wavelength": "wavelength", "fwhm": "fwhm", "bbl": "bbl"}
_BAND_LISTS |= {"data gain values": "scale", "data offset values": "offset"}
# GDAL knows one spelling of each.
_SPELLINGS = {"wgs84": "WGS-84", "wgs72": "WGS-72", "northamerica1983": "North America 1983", "utm": "UTM"}
_DATUMS = "WGS-(84|72)|America 19|NAD-?27|European 1950|Ordnance|SAD-69|Australia|Nouvelle|GRS 80|Airy|Bessel|Clark "
ETRS89, ETRS89_UTM, ETRS89_ZONES = 4258, 25800, range(28, 39)  # a datum that GDAL does not know by name


@dataclass(frozen=True)
class Header:
    """Fields by lower-case name, without their braces."""

    path: Path
    fields: dict[str, str]

    @staticmethod
    def read(path: Path) -> "Header | None":
        """None if it is another format's."""
        lines = [line.strip() for line in read_text(path).strip().splitlines() if not line.lstrip().startswith(";")]
        if not lines or not lines[0].upper().startswith("ENVI"):
            return None
        fields = {}
        for key, value in _FIELD.findall("\n".join(lines[1:])):
            if value.lstrip().startswith("{") and not value.endswith("}"):
                raise damaged(path, f"the braces of {key.strip()!r} never close")
            fields[" ".join(key.lower().split())] = " ".join(value.strip("{} \t\n").split())
        return Header(path, {key: value for key, value in fields.items() if value})

    def integer(self, key: str) -> int:
        if not (text := self.fields.get(key, "" if key in _LAYOUT[:4] else "0")).isdecimal():
            raise self.wrong(key, "a whole number")
        return int(text)

    def numbers(self, key: str, count: int) -> list[float]:
        try:
            values = [float(word) for word in self.fields.get(key, "").replace(",", " ").split()]
        except ValueError:
            raise self.wrong(key, "numbers") from None
        if len(values) not in (0, count):
            raise Refusal(f"{self.path} lists {len(values)} values for {key!r}, not {count}. Correct or remove them.")
        return values

    def wrong(self, key: str, expected: str) -> Refusal:
        found = repr(self.fields[key][:60]) if key in self.fields else "missing"
        return Refusal(f"In {self.path}, {key!r} is {found}. Set it to {expected}.")

    @property
    def length(self) -> int:
        """Of the data file, in bytes."""
        if self.integer("data type") not in _BYTES:
            raise self.wrong("data type", f"a real type, one of {list(_BYTES)}")
        values = math.prod(map(self.integer, _LAYOUT[:3]))
        return self.integer("header offset") + values * _BYTES[self.integer("data type")]

    def map_fields(self) -> dict[str, str]:
        """The map info, mended where GDAL would go wrong, and perhaps a coordinate system string."""
        parts = [part.strip() for part in self.fields["map info"].split(",")]
        words = [_SPELLINGS.get(_squeezed(part), part) for part in parts if "=" not in part]
        named = dict(part.replace(" ", "").lower().split("=", 1) for part in parts if "=" in part)
        try:
            column, row, x, y, width, height, turn = map(float, [*words[1:7], named.get("rotation", 0)])
        except ValueError:
            raise self.wrong("map info", "{projection, column, row, x, y, pixel width, pixel height, ...}") from None
        # GDAL would not turn the way from the tie point, which counts from 1, to the corner.
        across, down = Affine.rotation(-turn) @ (1 - column, 1 - row)
        words[1:5] = ["1", "1", repr(x + width * across), repr(y - height * down)]
        system, utm = self.fields.get("coordinate system string", ""), words[0] == "UTM"
        if re.search("foot|feet", system, re.IGNORECASE) and named.get("units") == "feet":
            del named["units"]  # GDAL would put that foot in place of the survey foot
        if not system and (utm or words[0].lower().startswith("geographic")):
            datum = "".join(words[9:10] if utm else words[7:8])
            if _squeezed(datum) == "etrs89" and (not utm or number(words[7]) in ETRS89_ZONES):
                system = gdal.system(ETRS89_UTM + int(words[7]) if utm else ETRS89).to_wkt(version="WKT1_ESRI")
            elif not re.search(_DATUMS, datum):  # GDAL would assume one. No CRS does less harm than a wrong one.
                words[0] = "Arbitrary"
        return {"map info": ", ".join([*words, *map("=".join, named.items())]), "coordinate system string": system}

    def view(self, data: Path) -> gdal.View:
        fields: dict[str, object] = {key: self.integer(key) for key in _LAYOUT}
        fields["interleave"] = self.fields.get("interleave", "bsq" * (fields["bands"] == 1)).lower()
        if fields["interleave"] not in ("bsq", "bil", "bip"):
            raise self.wrong("interleave", "bsq, bil or bip")
        if fields["byte order"] not in (0, 1):
            raise self.wrong("byte order", "0 (little-endian) or 1 (big-endian)")
        if self.fields.get("minor frame offsets", "").strip("0, "):
            raise Refusal(f"{self.path} has minor frame offsets, which are not supported. Export it as plain ENVI.")
        require_length(data, self.length * (not fields["file compression"]))
        lists = self.fields | (self.map_fields() if "map info" in self.fields else {})
        fields |= {key: f"{{{lists[key]}}}" for key in _LISTS if lists.get(key)}
        for value in self.numbers("data ignore value", 1):
            fields["data ignore value"] = value
        text = "".join(f"{key} = {value}\n" for key, value in fields.items())
        return gdal.View({data: None, self.path: f"ENVI\n{text}".encode()}, ["ENVI"])


def open_envi(data: Path, header: Header) -> Source:
    view, fields, count = header.view(data), header.fields, header.integer("bands")
    lists: dict[str, list] = {item: header.numbers(key, count) for key, item in _BAND_LISTS.items()}
    # A comma within a name cannot be told from one between two, so names count only if there is one for each band.
    lists["description"] = [name.strip() for name in fields.get("band names", "").split(",")]
    shared = {"wavelength_units": fields.get("wavelength units", "")}
    shared[REFLECTANCE_ITEM.lower()] = fields.get("reflectance scale factor", "")
    lists = {item: values for item, values in lists.items() if len(values) == count}
    known = [shared | {item: values[band] for item, values in lists.items()} for band in range(count)]
    return open_with_gdal(view, known)


def header_of(data: Path) -> Header | None:
    return next(filter(None, map(Header.read, companions(data)[:1])), None)


def companions(path: Path) -> list[Path]:
    """The files that could be the data of this header, or the header of this data, the likeliest first."""
    if path.suffix.lower() == ".hdr":
        return beside(path, *DATA_SUFFIXES)
    return beside(path, f"{path.suffix}.hdr", f"{path.suffix}.HDR", ".hdr")


def data_file(path: Path) -> Path:
    """Of the header at `path`: the file with a usual extension, or else the namesake with the length that it gives."""
    found = companions(path)
    if not found and (header := Header.read(path)):
        namesakes = sorted(path.parent.glob(glob.escape(path.stem) + ".*"))
        found = [other for other in namesakes if other != path and other.stat().st_size == header.length]
    if not found:
        raise Refusal(f"{path} has no data file beside it. Put {path.stem}.img there, or give the data file's path.")
    if other := next((other for other in found if not other.samefile(found[0])), None):
        raise Refusal(f"{path} could describe {found[0].name} or {other.name}. Give the data file's own path.")
    return found[0]


def _squeezed(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
