"""Nominal band edges of well-known sensors, as their operators publish them. A new sensor is one entry."""

from typing import NamedTuple


class Band(NamedTuple):
    """`number` is the operator's own. Edges are in nm. Bands that come as a separate product are not `default`."""

    number: str
    name: str
    low: float
    high: float
    default: bool = True


_WORLDVIEW = (
    Band("1", "coastal", 400, 450),
    Band("2", "blue", 450, 510),
    Band("3", "green", 510, 580),
    Band("4", "yellow", 585, 625),
    Band("5", "red", 630, 690),
    Band("6", "rededge", 705, 745),
    Band("7", "nir1", 770, 895),
    Band("8", "nir2", 860, 1040),
    Band("pan", "pan", 450, 800, default=False),
)

SENSORS = {
    "IKONOS": (
        Band("1", "blue", 445, 516),
        Band("2", "green", 506, 595),
        Band("3", "red", 632, 698),
        Band("4", "nir", 757, 853),
        Band("pan", "pan", 526, 929, default=False),
    ),
    "QuickBird": (
        Band("1", "blue", 450, 520),
        Band("2", "green", 520, 600),
        Band("3", "red", 630, 690),
        Band("4", "nir", 760, 900),
        Band("pan", "pan", 445, 900, default=False),
    ),
    "WorldView-2": _WORLDVIEW,
    "WorldView-3": (
        *_WORLDVIEW,
        Band("9", "swir1", 1195, 1225, default=False),
        Band("10", "swir2", 1550, 1590, default=False),
        Band("11", "swir3", 1640, 1680, default=False),
        Band("12", "swir4", 1710, 1750, default=False),
        Band("13", "swir5", 2145, 2185, default=False),
        Band("14", "swir6", 2185, 2225, default=False),
        Band("15", "swir7", 2235, 2285, default=False),
        Band("16", "swir8", 2295, 2365, default=False),
    ),
    "Landsat-5": (
        Band("1", "blue", 450, 520),
        Band("2", "green", 520, 600),
        Band("3", "red", 630, 690),
        Band("4", "nir", 760, 900),
        Band("5", "swir1", 1550, 1750),
        Band("7", "swir2", 2080, 2350),
    ),
    "Landsat-7": (
        Band("1", "blue", 450, 520),
        Band("2", "green", 520, 600),
        Band("3", "red", 630, 690),
        Band("4", "nir", 770, 900),
        Band("5", "swir1", 1550, 1750),
        Band("7", "swir2", 2090, 2350),
        Band("8", "pan", 520, 900, default=False),
    ),
    "Landsat-8": (
        Band("1", "coastal", 430, 450),
        Band("2", "blue", 450, 510),
        Band("3", "green", 530, 590),
        Band("4", "red", 640, 670),
        Band("5", "nir", 850, 880),
        Band("6", "swir1", 1570, 1650),
        Band("7", "swir2", 2110, 2290),
        Band("8", "pan", 500, 680, default=False),
        Band("9", "cirrus", 1360, 1380, default=False),
    ),
    # Sentinel-2A's centres, less and plus half the bandwidth. Surface reflectance products leave out the cirrus band.
    "Sentinel-2": (
        Band("1", "coastal", 432.2, 453.2),
        Band("2", "blue", 459.4, 525.4),
        Band("3", "green", 541.8, 577.8),
        Band("4", "red", 649.1, 680.1),
        Band("5", "rededge1", 696.6, 711.6),
        Band("6", "rededge2", 733.0, 748.0),
        Band("7", "rededge3", 772.8, 792.8),
        Band("8", "nir", 779.8, 885.8),
        Band("8A", "narrownir", 854.2, 875.2),
        Band("9", "watervapour", 935.1, 955.1),
        Band("10", "cirrus", 1358.0, 1389.0, default=False),
        Band("11", "swir1", 1568.2, 1659.2),
        Band("12", "swir2", 2114.9, 2289.9),
    ),
    # No camera in particular: the visible range in thirds, in the order of an image file.
    "RGB": (
        Band("1", "red", 600, 700),
        Band("2", "green", 500, 600),
        Band("3", "blue", 400, 500),
    ),
}
