"""A change of variable under which a separable D with any border is exactly circulant."""

from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size
from ..core.linalg import identity_like
from ..operators.degradation import Degradation
from ..operators.separable import tap_matrix

MARGIN = 8  # fine pixels, at least, between the scene's opposite borders on the periodic grid
RIDGE = 2e-3  # relative; a wide blur leaves D D^T nearly singular, and too large a correction stalls a rough solve
NEGLIGIBLE = 1e-5  # of a correction's peak; it dies away within a few coarse pixels of the border
ROUNDING = 1e-9  # two taps that are nearer are the same


class Embedding:
    """J, from a larger periodic grid to the scene, with D J equal to the circular convolution on that grid.

    J crops, and then corrects the few border pixels that make the difference. So if G inverts the periodic problem,
    J G J^T preconditions the true one, equally well however little noise the coarse image has.
    """

    def __init__(self, size: Size, spatial: Degradation, dtype: torch.dtype) -> None:
        ratio = spatial.ratio
        self.inner = size
        height, width = (ratio * _smooth_number(-(-(length + max(MARGIN, ratio)) // ratio)) for length in size)
        self.size = height, width
        self.corrections = [
            [] if spatial.identity else _corrections(spatial, axis, self.size[axis], dtype) for axis in (0, 1)
        ]

    def crop_(self, image: Tensor) -> Tensor:
        """J image, as a view of `image`, which is overwritten."""
        for length, corrections in zip(self.inner, self.corrections, strict=True):
            errors = [each.gap @ image[:, each.read] for each in corrections]
            for each, error in zip(corrections, errors, strict=True):
                image[:, each.changed].add_(each.fix @ error)
            image = image[:, :length].mT
        return image

    def adjoint(self, image: Tensor) -> Tensor:
        padded = F.pad(image, (0, self.size[1] - self.inner[1], 0, self.size[0] - self.inner[0]))
        for lines, corrections in ((padded[:, : self.inner[0]].mT, self.corrections[1]), (padded, self.corrections[0])):
            errors = [each.fix.T @ lines[:, each.changed] for each in corrections]
            for each, error in zip(corrections, errors, strict=True):
                lines[:, each.read] += each.gap.T @ error
        return padded


class _Correction(NamedTuple):
    """J - crop at one border: `gap` is the rows in which the two operators differ, and `fix` is D's pseudo-inverse."""

    changed: slice  # the rows of `fix` that are not negligible
    fix: Tensor
    read: Tensor  # the columns of `gap` that are not zero
    gap: Tensor


def _corrections(spatial: Degradation, axis: int, length: int, dtype: torch.dtype) -> list[_Correction]:
    """At the two ends of one axis."""
    true = (spatial.matrices.rows, spatial.matrices.columns)[axis]
    psf = replace(spatial.psf, padding="circular")
    circular = tap_matrix(*psf.along(axis, len(true), length), length)
    gaps = circular - F.pad(true, (0, length - true.shape[1]))
    gram, identity = true @ true.T, identity_like(true)
    border = (gaps.abs().amax(1) > ROUNDING).nonzero()[:, 0]
    ridge = gram.max() * (RIDGE + psf.separation_error() ** 2)  # the matrices may only stand in for D
    # Squared, so that it is all but exact in the directions that D keeps.
    fixes = true.T @ torch.linalg.solve(gram @ gram + ridge**2 * identity, gram[:, border])
    corrections = []
    for end in (2 * border < len(true), 2 * border >= len(true)):
        if end.any():
            fix, gap = fixes[:, end], gaps[border[end]]
            rows = (fix.abs().amax(1) >= NEGLIGIBLE * fix.abs().max()).nonzero()[:, 0]
            changed, read = slice(int(rows[0]), int(rows[-1]) + 1), (gap.abs().amax(0) > ROUNDING).nonzero()[:, 0]
            corrections.append(_Correction(changed, fix[changed].to(dtype), read, gap[:, read].to(dtype)))
    return corrections


def _smooth_number(least: int) -> int:
    """The first length from `least` up with no prime factor above 7, for which the FFT is quick."""
    return next(length for length in range(least, 2 * least + 1) if 210**32 % length == 0)
