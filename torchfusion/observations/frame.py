"""A coarse image that lies off the scene's grid is fused in its own frame: on its pixels, each cut into equal parts.

It is then never resampled, which would garble its aliased detail and cost several decibels. The sharp image Z is
resampled instead, by W. The result is W^-1 X + G (Z - W^-1 W Z), where G regresses X on W Z: the second term puts back
the finest detail, which two interpolations take away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ..core.grid import Size
from ..core.tags import Stored
from ..operators import Blur, Warp
from ..operators.psf import mean_kernel
from ..operators.warp import lattice, nearest, sample, sample_finely
from .nodata import fill_nodata

ROUNDING = 0.05  # of a coarse pixel, by which the scene may reach past the frame
LEAST_CHANGE = 0.025  # of the pixels' size or direction: less changes no kernel enough to matter


@dataclass(frozen=True)
class Frame(Stored, tag="frame"):
    """Coarse pixel `corner + i` is centred on the frame's pixel `ratio // 2 + ratio i`."""

    warp: Warp  # of the coarse image
    ratio: int
    corner: Size
    coarse_size: Size
    size: Size  # of the scene
    sharp: Tensor | None = None  # Z, with NaN for nodata

    @staticmethod
    def over(size: Size, warp: Warp) -> Frame:
        """The least that covers a scene of this `size`."""
        ratio, ends = max(round(warp.spacing + 0.2), 1), warp.span([range(length) for length in size])
        top, left = (math.floor(low + ratio // 2 / ratio + ROUNDING) for low, _ in ends)
        bottom, right = (math.ceil(high + (ratio // 2 + 1) / ratio - ROUNDING) for _, high in ends)
        return Frame(warp, ratio, (top, left), (bottom - top, right - left), size)

    def coarse(self, image: Tensor) -> Tensor:
        """The coarse image's part, with NaN where it ends before the frame."""
        (top, left), (height, width) = self.corner, self.coarse_size
        padded = F.pad(
            image,
            (max(-left, 0), max(left + width - image.shape[2], 0), max(-top, 0), max(top + height - image.shape[1], 0)),
            value=torch.nan,
        )
        return padded[:, max(top, 0) :, max(left, 0) :][:, :height, :width]

    def of(self, coordinates: Tensor) -> Tensor:
        """Where (2, height, width) `coordinates` of the scene lie in the frame."""
        pixels = self.warp.inverse(coordinates)
        return (pixels - pixels.new_tensor(self.corner)[:, None, None]) * self.ratio + self.ratio // 2

    def into(self, image: Tensor) -> Tensor:
        """W, of an image on the scene's grid. A rim that is thin everywhere is reflected, and any other is nodata."""
        pixels = (lattice([self.ratio * count for count in self.coarse_size]) - self.ratio // 2) / self.ratio
        coordinates = self.warp.at(pixels + pixels.new_tensor(self.corner)[:, None, None]).to(image.device)
        last = coordinates.new_tensor(self.size)[:, None, None] - 1
        beyond = torch.maximum(-coordinates, coordinates - last).amax(0)
        moved = _resampled(image, last - (last - coordinates.abs()).abs())
        return moved if beyond.max() <= self.ratio else moved.masked_fill(beyond > 0.5, torch.nan)

    def blur(self, blur: Blur) -> Blur:
        """The same blur of the ground, in the frame's pixels."""
        steps = self.warp.slopes.to(blur.kernel.device) / self.ratio
        if (steps - torch.eye(2, device=steps.device)).abs().max() < LEAST_CHANGE:
            return blur
        centre = steps.new_tensor([length // 2 for length in blur.kernel.shape[-2:]])
        radius = math.ceil(float(torch.linalg.inv(steps).abs().sum(1).max() * centre.max()))
        taps = torch.tensordot(steps, lattice([2 * radius + 1] * 2, steps.device) - radius, 1)
        kernel = sample(F.pad(blur.kernel, (3, 3, 3, 3)), taps + centre[:, None, None] + 3)
        separable = torch.stack([mean_kernel(each[None]) for each in kernel.reshape(-1, *kernel.shape[-2:])])
        return Blur(separable.view_as(kernel) * blur.kernel.sum((-2, -1), keepdim=True), blur.padding)

    def back(self, image: Tensor) -> Tensor:
        """W^-1"""
        return sample_finely(image, self.of(lattice(self.size)))

    def back_by_nearest(self, image: Tensor) -> Tensor:
        """For a mask, or for errors, whose spread interpolation would shrink."""
        return nearest(image, self.of(lattice(self.size)))

    def lost_detail(self) -> tuple[Tensor, Tensor]:
        """W Z, and Z - W^-1 W Z with zero at nodata."""
        assert self.sharp is not None
        moved = self.into(self.sharp)
        return moved, (self.sharp - _resampled(moved, self.of(lattice(self.size)))).nan_to_num(0, 0, 0)


@dataclass(frozen=True)
class FrameError(Stored, tag="frame error"):
    frame: Frame
    in_frame: Callable[[Generator], Tensor]

    def draw(self, generator: Generator) -> Tensor:
        return self.frame.back_by_nearest(self.in_frame(generator))


def _resampled(image: Tensor, coordinates: Tensor) -> Tensor:
    """Nodata where the nearest pixel is."""
    valid = image.isfinite()
    if valid.all():
        return sample_finely(image, coordinates)
    return sample_finely(fill_nodata(image, valid), coordinates).where(nearest(valid, coordinates), torch.nan)
