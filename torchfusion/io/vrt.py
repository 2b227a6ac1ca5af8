"""GDAL's virtual rasters (VRT): mosaics, stacks, crops and warps of local files.

A VRT can name URLs, commands and Python code. So GDAL never sees the file, only a copy that is rebuilt from the
elements listed here, and whose sources have each been checked.
"""

import re
from functools import cache
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from . import gdal
from .errors import Refusal
from .gdal_images import described
from .other_formats import view_of
from .raster import Source
from .side_files import shown_to_gdal
from .text import read_xml

MAX_DEPTH = 8
_FILES, _SYSTEMS = {"sourcefilename", "sourcedataset"}, {"srs", "sourcesrs", "targetsrs"}
# GDAL takes an attribute for an element of the same name, and ignores case.
_PLAIN = set(
    """
    VRTDataset rasterXSize rasterYSize subClass GeoTransform dataAxisToSRSAxisMapping coordinateEpoch
    Metadata domain MDI key VRTRasterBand dataType band blockXSize blockYSize Description UnitType Offset Scale
    NoDataValue HideNoDataValue ColorInterp MaskBand SimpleSource ComplexSource AveragedSource name resampling
    SourceBand SourceProperties SrcRect DstRect xOff yOff xSize ySize NODATA UseMaskBand ScaleOffset ScaleRatio
    Exponent SrcMin SrcMax DstMin DstMax LUT ColorTableComponent
    GDALWarpOptions WarpMemoryLimit ResampleAlg WorkingDataType Option Transformer ApproxTransformer MaxError
    BaseTransformer GenImgProjTransformer SrcGeoTransform SrcInvGeoTransform DstGeoTransform DstInvGeoTransform
    ReprojectTransformer ReprojectionTransformer Options BandList BandMapping src dst SrcAlphaBand DstAlphaBand
    SrcNoDataReal SrcNoDataImag DstNoDataReal DstNoDataImag Cutline
    KernelFilteredSource Kernel normalized Size Coefs NoDataFromMaskSource MaskValueThreshold RemappedValue
    PixelFunctionType SourceTransferType ImageOffset PixelOffset LineOffset ByteOrder
    """.lower().split()
)
_IGNORED = {"overview", "overviewlist", "histograms", "gcplist", "categorynames", "colortable"}
_IGNORED |= {"relativetovrt", "shared"}
_KINDS = re.compile("vrt(sourced|warped|derived|raw)rasterband|vrtwarpeddataset", re.IGNORECASE)
_SYSTEM = re.compile(r"\s*([A-Z_]+\[.*\]|EPSG:[\d+]+|\+proj=[\w\s+=.,@-]+)?\s*", re.DOTALL | re.IGNORECASE)


def open_vrt(path: Path, variable: str | None, band_axis: int | None) -> Source:
    files: dict[Path, bytes | None] = {}
    _rebuild(path, files, 0)
    return described(gdal.View({path: files[path]} | files, ["VRT"]))


def _rebuild(path: Path, files: dict[Path, bytes | None], depth: int) -> None:
    """Adds the copy to `files`, and the files of its sources."""
    if depth > MAX_DEPTH:
        raise Refusal(f"{path} is a source of itself, or nested too deeply. Convert it to GeoTIFF.")

    @cache
    def source_name(file: Path) -> str:
        """With its driver: left to pick one, GDAL would take any XML in the first bytes for a dataset."""
        if file.suffix.lower() == ".vrt":
            if file not in files:
                _rebuild(file, files, depth + 1)
            return f"{gdal.VRT_SOURCE}{gdal.name_of(file)}?if=VRT"
        view = view_of(file)
        with view.opened() as dataset:
            files.update({**view.files, **shown_to_gdal(file, dataset.shape)})
            return f"{gdal.VRT_SOURCE}{gdal.name_of(file)}?if={dataset.driver}"

    def copied(element: Element, kind: str) -> Element:
        tag, text = element.tag.lower(), element.text or ""
        attributes = {name.lower(): value for name, value in element.items()}
        if tag == "subclass" or not _KINDS.fullmatch(attributes.get("subclass", "VRTSourcedRasterBand")):
            raise _unsupported(path, attributes.get("subclass", text))
        for name in ({tag} - _FILES - _SYSTEMS | attributes.keys()) - _PLAIN - _IGNORED:
            raise _unsupported(path, name)
        if tag in _SYSTEMS and not _SYSTEM.fullmatch(text):
            raise _unsupported(path, f"the coordinate system {text[:60]!r}")
        copy = Element(element.tag, {name: value for name, value in element.items() if name.lower() in _PLAIN})
        if tag in _FILES:
            file = _local_file(path, text.strip(), attributes.get("relativetovrt", "0") != "0")
            if kind.lower() != "vrtrawrasterband":
                text = source_name(file)
            elif file.parent == path.parent:  # any file can be read as raw values, so only a neighbour is
                files[file], text, copy.attrib = None, Path(gdal.name_of(file)).name, {"relativeToVRT": "1"}
            else:
                raise _unsupported(path, f"raw values from {file}, in another folder")
        copy.text, kind = text, attributes.get("subclass", "")
        copy.extend([copied(child, kind) for child in element if _matters(child)])  # a generator would hide a refusal
        return copy

    root = read_xml(path)
    if root.tag != "VRTDataset":
        raise Refusal(f"{path} is not a GDAL virtual raster. Convert it to GeoTIFF.")
    files[path] = ElementTree.tostring(copied(root, ""), encoding="utf-8")


def _matters(element: Element) -> bool:
    if element.tag.lower() == "metadata":  # other domains can name files
        domains = [value for name, value in element.items() if name.lower() == "domain"]
        return set(domains) <= {"", "IMAGERY", "RPC"} and all(child.tag == "MDI" for child in element)
    return element.tag.lower() not in _IGNORED


def _unsupported(path: Path, what: str) -> Refusal:
    return Refusal(
        f"{path} uses {what}, and only a VRT that copies or warps local files is read. "
        "If you trust it, convert it with gdal_translate."
    )


def _local_file(vrt: Path, name: str, relative: bool) -> Path:
    if re.match(r"[/\\]vsi|[/\\]{2}|\w{2,}:", name) or "<" in name:
        raise _unsupported(vrt, f"the source {name[:200]!r}")
    file = (vrt.resolve().parent / name if relative else Path(name)).absolute()
    if not file.is_file():
        raise Refusal(f"{vrt} needs {file}, which is missing. Put it there, or build the VRT again.")
    return file
