"""Where an image lies on the ground."""

import math
from dataclasses import dataclass, replace

KeyValue = int | str | tuple[float, ...]

# GeoTIFF key numbers.
MODEL_TYPE, RASTER_TYPE, GEOGRAPHIC_CRS, PROJECTED_CRS, PROJECTED_CITATION, PROJECTION = (
    1024,
    1025,
    2048,
    3072,
    3073,
    3074,
)
FIRST_VERTICAL_KEY = 4096
USER_DEFINED = 32767
# How GDAL and ArcGIS keep a coordinate system in a citation when it has no keys of its own.
WKT_PREFIX = "ESRI PE String = "


@dataclass(frozen=True)
class Georeference:
    """An affine grid in a coordinate reference system (CRS).

    `transform` is (a, b, c, d, e, f) in rasterio's order: x = a column + b row + c and y = d column + e row + f,
    where (0, 0) is the outer corner of the first pixel. `crs` holds (GeoTIFF key, value) pairs, if it is known.
    """

    transform: tuple[float, float, float, float, float, float]
    crs: tuple[tuple[int, KeyValue], ...] = ()

    @property
    def epsg(self) -> int | None:
        """The EPSG code of the CRS, if it has one."""
        keys = dict(self.crs)
        projected = keys.get(MODEL_TYPE) == 1 or PROJECTED_CRS in keys
        code = keys.get(PROJECTED_CRS if projected else GEOGRAPHIC_CRS)
        if isinstance(code, int) and 0 < code < USER_DEFINED:
            return code
        projection = keys.get(PROJECTION)
        if keys.get(GEOGRAPHIC_CRS) == 4326 and isinstance(projection, int) and 16001 <= projection <= 16160:
            return projection + 16600  # WGS 84 / UTM, spelled as a datum and a zone
        return None

    def shifted(self, rows: int, columns: int) -> "Georeference":
        """The same grid, starting at pixel (rows, columns)."""
        a, b, c, d, e, f = self.transform
        return replace(self, transform=(a, b, c + a * columns + b * rows, d, e, f + d * columns + e * rows))

    def same_crs(self, other: "Georeference") -> bool:
        """False if the two are known to differ. Names and citations do not count, nor does an unknown CRS."""
        if self.epsg and other.epsg:
            return self.epsg == other.epsg
        ours, theirs = self._definition(), other._definition()
        if not ours or not theirs:
            return True
        # Writers differ in which defaults they spell out, so only the keys that both give can tell them apart.
        shared = ours.keys() & theirs.keys()
        comparable = bool(shared - {MODEL_TYPE}) and self.epsg == other.epsg
        return comparable and all(_close(ours[key], theirs[key]) for key in shared)

    def _definition(self) -> dict[int, KeyValue]:
        keys: dict[int, KeyValue] = {
            key: value
            for key, value in self.crs
            if key < FIRST_VERTICAL_KEY and value != USER_DEFINED and not isinstance(value, str)
        }
        if keys.keys() - {MODEL_TYPE}:
            return keys
        return {key: value for key, value in self.crs if isinstance(value, str) and value.startswith(WKT_PREFIX)}


def epsg_keys(code: int, projected: bool) -> tuple[tuple[int, KeyValue], ...]:
    return ((MODEL_TYPE, 1), (PROJECTED_CRS, code)) if projected else ((MODEL_TYPE, 2), (GEOGRAPHIC_CRS, code))


def _close(first: KeyValue, second: KeyValue) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
        return all(math.isclose(a, b, rel_tol=1e-7, abs_tol=1e-9) for a, b in zip(first, second, strict=True))
    return first == second
