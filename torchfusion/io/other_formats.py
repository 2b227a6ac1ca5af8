"""Photographs, JPEG 2000, and the other formats that GDAL reads with no help from us."""

import glob
import re
from dataclasses import replace
from pathlib import Path

from . import envi, gdal
from .errors import Refusal
from .gdal_images import open_with_gdal
from .raster import Source
from .text import read_text
from .wavelengths import to_nanometres

# These need no neighbour, so a header beside one is another image's.
SINGLE_SUFFIXES = re.compile(r"\.(tiff?|gtiff|btf|jp2|j2k|png|jpe?g|bmp|gif|webp|p[gpn]m)", re.IGNORECASE)
SINGLE_DRIVERS = ("GTiff", "JP2OpenJPEG", "PNG", "JPEG", "BMP", "GIF", "WEBP", "PNM")
# Those whose files hold pixels. The others read services, or catalogues and manifests that name further datasets.
DRIVERS = re.findall(
    r"\w+",
    """
    AAIGrid ACE2 AirSAR BLX BSB BT BYN CALS CEOS COSAR CTable2 CTG DOQ1 DOQ2 DTED EHdr EIR ELAS ERS ESAT FAST FIT FITS
    GenBin GFF GPKG GRASSASCIIGrid GRIB GS7BG GSAG GSBG GSC GTX GXF HF2 HFA ILWIS IRIS ISCE ISG ISIS2 ISIS3 JDEM JPEGXL
    KRO L1B LAN LCP Leveller MBTiles MSGN NDF NITF NSIDCbin NTv2 NWT_GRC NWT_GRD PCIDSK PDS PDS4 R RIK RMF ROI_PAC
    RRASTER RST SAGA SAR_CEOS SGI SIGDEM SNODAS SRTMHGT Terragen TGA USGSDEM VICAR XPM XYZ ZMap
    """,
)
TEXT_HEADERS = (".hdr", ".prj", ".stx", ".clr")
# ERS, ISIS3, PDS and PCIDSK may hand a neighbour, or a name, to any driver. None that could lead on is shown to them.
_LEADS_ON = re.compile(rb"<(VRT|GDAL_|GDALTile|WCS|WM[ST]|MRF|kml|TileMap|[\w:]*Capabilities)|stac_|gdal_streamed")
_OPENED_UNASKED = (".ovr", ".aux", ".rrd", ".msk", ".aux.xml")
HEAD_BYTES = 2**20
ORIENTATION = 274  # the tag, in EXIF as in TIFF


def open_other(path: Path, variable: str | None, band_axis: int | None) -> Source:
    """A raw data file may have any extension, or none. Either file of an ENVI or ESRI image may be given."""
    data = envi.data_file(path) if path.suffix.lower() == ".hdr" else path
    header = None if SINGLE_SUFFIXES.fullmatch(data.suffix) else envi.header_of(data)
    source = envi.open_envi(data, header) if header else _open_plain(data)
    return replace(source, paths=tuple(dict.fromkeys((path, *source.paths))))


def _open_plain(path: Path) -> Source:
    from PIL import Image

    view = view_of(path)
    source = open_with_gdal(view)
    # Some scanners list their wavelengths at the end of an ESRI header, where GDAL does not look.
    listed = re.search(rb"WAVELENGTHS([\d.\s]+)WAVELENGTHS_END", b"".join(filter(None, view.files.values())))
    if listed and len(words := listed[1].decode().split()) == source.shape[0]:
        source = replace(source, wavelengths=to_nanometres(words))
    if not source.decodes_whole:
        return source
    try:
        with Image.open(path) as picture:
            return upright(source, picture.getexif().get(ORIENTATION, 1))
    except Image.DecompressionBombError as error:
        raise Refusal(f"{path} is too large to decode whole. Convert it to a tiled GeoTIFF.") from error
    except Image.UnidentifiedImageError:  # such as a JPEG of 12 bits
        return source


def is_folder_format(path: Path) -> bool:
    """Whether it is a Zarr store or an Arc/Info grid, and so no folder of band files."""
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json", "hdr.adf"))


def upright(source: Source, orientation: int) -> Source:
    """As a viewer shows it, which GDAL does not do. A grid or RPCs describe the stored pixels, and prevail."""
    if source.georeference or source.rpcs or orientation not in range(2, 9):
        return source
    turned = source.turned(orientation in (3, 4, 6, 7), orientation in (2, 3, 7, 8), transposed=orientation > 4)
    return replace(turned, lossy=False)  # an earlier release read it as stored, which differs by more than rounding


def view_of(path: Path) -> gdal.View:
    """The files of the image at `path`, and the drivers that may read them."""
    if path.is_dir():
        return gdal.View({path: None}, ["Zarr", "AIG"])
    if SINGLE_SUFFIXES.fullmatch(path.suffix):
        return gdal.View({path: None}, SINGLE_DRIVERS)
    if header := envi.header_of(path):
        return header.view(path)
    files: dict[Path, bytes | None] = {}
    for file in (path, *path.parent.glob(f"{glob.escape(path.stem)}.*"), path.with_suffix("")):
        if file.is_file() and (file == path or not file.name.lower().endswith(_OPENED_UNASKED)):
            with file.open("rb") as stream:
                if not _LEADS_ON.search(stream.read(HEAD_BYTES)):
                    files[file] = f"{read_text(file)}\n".encode() if file.suffix.lower() in TEXT_HEADERS else None
    if path not in files:
        raise Refusal(f"{path} names other datasets, which are not followed. Give the image files themselves.")
    try:
        with gdal.View(files, [*SINGLE_DRIVERS, *DRIVERS]).opened() as dataset:
            used = {path.name, *(Path(name).name for name in dataset.files)}
            used |= {file.name for file in files if file.suffix in (".mp#", ".grf", ".csy")}  # ILWIS lists none
            return gdal.View({file: files[file] for file in files if file.name in used}, [dataset.driver])
    except OSError as error:
        if "not recognized" not in str(error):
            raise
        raise Refusal(f"{path} is not in a known format, and has no header beside it. Convert it to GeoTIFF.") from None
