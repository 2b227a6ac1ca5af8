"""How a scene is cut into tiles, and how far each must see past its edges."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ...methods.base import Method
from ...operators import Blur
from ...operators.chain import Chain
from ...placement import InputFile
from ..scene import FileScene

WORKING_MEMORY = 1.5e9  # bytes for one window: with PyTorch itself, a process then stays under 2 GB
LARGEST_TILE = 512  # by default; the margins of larger ones cost little less, and their arrays leave the cache
# A window's edge is mistaken for the scene's, and that error dies away over a few coarse pixels, the more slowly the
# wider the blur. These are chosen so that tiles match one solve of the whole scene.
MARGIN_REACHES, MARGIN_COARSE_PIXELS, LEAST_MARGIN = 2, 3, 16

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Layout:
    """Square tiles, counted row by row. With `wraps`, the margin of a tile at the border comes from the far side."""

    size: tuple[int, int]
    tile: int
    margin: int
    wraps: bool

    @property
    def across(self) -> int:
        return math.ceil(self.size[1] / self.tile)

    def __len__(self) -> int:
        return math.ceil(self.size[0] / self.tile) * self.across

    def core(self, index: int) -> Window:
        """The pixels that the tile gives to the output."""
        rows, columns = (
            slice(self.tile * step, min(self.tile * (step + 1), length))
            for step, length in zip(divmod(index, self.across), self.size, strict=True)
        )
        return rows, columns

    def window(self, index: int) -> Window:
        """The pixels that are fused for it."""
        rows, columns = (
            slice(core.start - self.margin, core.stop + self.margin)
            if self.wraps
            else slice(max(core.start - self.margin, 0), min(core.stop + self.margin, length))
            for core, length in zip(self.core(index), self.size, strict=True)
        )
        return rows, columns

    def touching(self, rows: slice, columns: slice) -> list[int]:
        """The tiles whose cores meet a window."""
        down, across = (range(part.start // self.tile, math.ceil(part.stop / self.tile)) for part in (rows, columns))
        return [row * self.across + column for row in down for column in across]


def lay_out(scene: FileScene, method: Method[Any], tile: int | None) -> Layout:
    """For a calibrated scene. Like the result, the default tile depends on neither the machine nor the workers."""
    widest = max(MARGIN_REACHES * reach(image) + MARGIN_COARSE_PIXELS * image.ratio for image in scene.images)
    margin = round_up(max(widest, LEAST_MARGIN), scene.unit)
    if tile is None:
        tile = max(min(largest_window(scene, method) - 2 * margin, LARGEST_TILE) // scene.unit * scene.unit, margin)
    return Layout(scene.shape[1:], round_up(tile, scene.unit), margin, _wraps(scene))


def largest_window(scene: FileScene, method: Method[Any]) -> int:
    """The side of the largest square that the method is sure to fuse within `WORKING_MEMORY`."""
    return math.isqrt(int(WORKING_MEMORY / method.memory((scene.shape[0], 1, 1), 8, at_worst=True)))


def reach(image: InputFile) -> int:
    """How far from its centre a pixel of the image sees, in sharp pixels. An unknown blur counts as a usual one."""
    if image.sensor is None:
        return image.ratio
    return max(Chain.of(image.sensor).psf.reach, image.ratio * bool(image.warp))


def for_windows(scene: FileScene) -> FileScene:
    """The scene with no circular blur, since a window does not wrap around even if the scene does.

    Where margins cannot wrap either, the pixels that see across the scene's border are left out.
    """
    images = []
    for image in scene.images:
        if "circular" in _paddings(image.sensor):
            image = image._replace(sensor=uncurled(image.geometry))
            if not _wraps(scene) and image.warp is None:
                lost, (_, height, width) = math.ceil(reach(image) / image.ratio), image.source.shape
                inner = image.source.window(lost, lost, max(height - 2 * lost, 1), max(width - 2 * lost, 1))
                image = image._replace(source=inner.window(-lost, -lost, height, width))
        images.append(image)
    return replace(scene, images=tuple(images))


def uncurled(sensor: nn.Module) -> nn.Module:
    """A copy that reflects where `sensor` wraps around."""
    sensor = copy.deepcopy(sensor)
    for blur in _blurs(sensor):
        blur.padding = "reflect" if blur.padding == "circular" else blur.padding
    return sensor


def round_up(length: float, unit: int) -> int:
    return math.ceil(length / unit) * unit


def _wraps(scene: FileScene) -> bool:
    paddings = set().union(*map(_paddings, scene.sensors))
    return (
        paddings == {"circular"} and not scene.is_warped and not any(length % scene.unit for length in scene.shape[1:])
    )


def _blurs(sensor: nn.Module | None) -> list[Blur]:
    return [] if sensor is None else [layer for layer in sensor.modules() if isinstance(layer, Blur)]


def _paddings(sensor: nn.Module | None) -> set[str]:
    return {blur.padding for blur in _blurs(sensor)}
