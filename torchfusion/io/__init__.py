"""Image files in and out. Each format's library is imported when a file needs it."""

from .alignment import Alignment, align
from .georeference import Georeference
from .raster import Raster, Source
from .reading import open_image, read_image
from .writing import check_outputs, write_image, write_tiles

__all__ = [
    "Alignment",
    "Georeference",
    "Raster",
    "Source",
    "align",
    "check_outputs",
    "open_image",
    "read_image",
    "write_image",
    "write_tiles",
]
