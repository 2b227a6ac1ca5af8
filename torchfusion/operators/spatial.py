"""The spatial part of a sensor, on a scene of known size: the paper's blur and decimation, here called D."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from .base import Size
from .blur import Blur, fold_indices
from .decimation import Decimate, Subsample
from .separable import Separable, stencil_matrix

SpatialStep = Blur | Decimate | Subsample


@dataclass(frozen=True)
class Stencil:
    """y[i] = sum_m taps[m] x[ratio i + start + m], on both axes. `taps` is float64."""

    taps: Tensor
    start: tuple[int, int]
    ratio: int = 1
    padding: str = "replicate"

    @staticmethod
    def of(step: SpatialStep, device: torch.device) -> Stencil:
        if isinstance(step, Blur):
            height, width = step.kernel.shape
            taps = step.kernel.flip(0, 1).to(device, torch.float64)
            return Stencil(taps, (-((height - 1) // 2), -((width - 1) // 2)), 1, step.padding)
        side, start = (step.ratio, (0, 0)) if isinstance(step, Decimate) else (1, (step.offset[0], step.offset[1]))
        return Stencil(torch.full((side, side), side**-2.0, dtype=torch.float64, device=device), start, step.ratio)

    def then(self, other: Stencil) -> Stencil:
        """Both in turn, away from the border."""
        taps = F.conv_transpose2d(other.taps[None, None], self.taps[None, None], stride=self.ratio)[0, 0]
        start = self.start[0] + self.ratio * other.start[0], self.start[1] + self.ratio * other.start[1]
        return Stencil(taps, start, self.ratio * other.ratio)

    def factors(self) -> tuple[Tensor, Tensor]:
        """The row and column taps whose outer product is `taps`, if any are. They sum to what `taps` does."""
        taps = self.taps.detach()
        return taps.sum(1), taps.sum(0) / taps.sum()

    def is_separable(self) -> bool:
        taps = self.taps.detach()
        # A kernel that was once rounded to float32 is separable only up to that rounding.
        tolerance = 1e-6 if torch.equal(taps, taps.float().double()) else 1e-13
        return bool((torch.outer(*self.factors()) - taps).norm() <= tolerance * taps.norm())

    def indices(self, axis: int, outputs: int, length: int) -> Tensor:
        """(outputs, taps): the pixels that each output reads along one axis."""
        steps = torch.arange(self.taps.shape[axis], device=self.taps.device)
        first = self.ratio * torch.arange(outputs, device=steps.device) + self.start[axis]
        return fold_indices(first[:, None] + steps, length, self.padding)

    def centre(self, axis: int) -> Tensor:
        """Where on the fine grid the first output pixel is centred."""
        weights = self.taps.sum(1 - axis)
        return self.start[axis] + (weights * torch.arange(len(weights), device=weights.device)).sum() / weights.sum()

    def transfer(self, row_frequencies: Tensor, column_frequencies: Tensor) -> Tensor:
        """The complex gain before decimation, on a grid of frequencies in cycles per fine pixel."""
        rows, columns = (
            torch.exp(2j * math.pi * torch.outer(frequencies, start + torch.arange(taps, device=frequencies.device)))
            for frequencies, start, taps in zip(
                (row_frequencies, column_frequencies), self.start, self.taps.shape, strict=True
            )
        )
        return rows @ self.taps.to(rows) @ columns.T


class Spatial:
    """D, from (channels, *size) to (channels, *out_size). It keeps constants; `gain` is the factor left out.

    `stencils` are its stages, and `sizes` the grids before, between and after them. `steps` are the modules that they
    came from, which take over where two matrices cannot: for a kernel that is not separable, or is being learnt.
    """

    def __init__(self, stencils: Sequence[Stencil], sizes: Sequence[Size], steps: Sequence[SpatialStep] = ()) -> None:
        whole = reduce(Stencil.then, stencils)
        self.gain = whole.taps.sum()
        if not self.gain.abs() > 1e-6 * whole.taps.abs().sum():
            raise ValueError("a blur kernel sums to zero, so its sensor sees no brightness; give one that sums to 1")
        self.stencil = Stencil(whole.taps / self.gain, whole.start, whole.ratio)
        self.ratio, self.size, self.out_size = whole.ratio, sizes[0], sizes[-1]
        self.separable = all(stencil.is_separable() for stencil in stencils)
        paddings = {step.padding for step in steps if isinstance(step, Blur)}
        tiles_exactly = self.size == (self.ratio * self.out_size[0], self.ratio * self.out_size[1])
        self.periodic = paddings == {"circular"} and tiles_exactly
        self._stencils, self._sizes, self._steps = stencils, sizes, steps

    @staticmethod
    def of(steps: Sequence[SpatialStep], size: Size, device: torch.device) -> Spatial:
        sizes = [size]
        for step in steps:
            sizes.append(size_after(step, sizes[-1]))
        # Copies: a result draws from its posterior later, when an optimiser may have changed the kernel.
        steps = [Blur(step.kernel, step.padding) if isinstance(step, Blur) else step for step in steps]
        return Spatial([Stencil.of(step, device) for step in steps], sizes, steps)

    def __call__(self, image: Tensor) -> Tensor:
        if self._by_matrices():
            return self.matrices(image)
        for step in self._steps:
            image = step(image)
        return image / self.gain.to(image)

    def adjoint(self, image: Tensor) -> Tensor:
        if self._by_matrices():
            return self._transposed(image)
        for step, size in zip(reversed(self._steps), reversed(self._sizes[:-1]), strict=True):
            image = step.adjoint(image, size)
        return image / self.gain.to(image)

    @cached_property
    def matrices(self) -> Separable:
        """D as a row and a column matrix: exact if it is `separable`, and the nearest such operator if not."""
        return Separable(self._axis_matrix(0), self._axis_matrix(1))

    @cached_property
    def _transposed(self) -> Separable:
        return self.matrices.transposed()

    def interpolate(self, image: Tensor) -> Tensor:
        """Cubic interpolation to the fine grid, with each coarse pixel at the centre of what it sees."""
        return Separable(self._cubic_matrix(0), self._cubic_matrix(1))(image)

    def _by_matrices(self) -> bool:
        return self.separable and not (self.gain.requires_grad and torch.is_grad_enabled())

    def _axis_matrix(self, axis: int) -> Tensor:
        indices = torch.arange(self.size[axis], device=self.gain.device)[:, None]
        weights = self.gain.new_ones(1)
        for stencil, size in zip(self._stencils, self._sizes[1:], strict=True):
            indices = indices[stencil.indices(axis, size[axis], len(indices))].flatten(1)
            weights = torch.outer(stencil.factors()[axis], weights).flatten()
        return stencil_matrix(indices, weights / weights.sum(), self.size[axis])

    def _cubic_matrix(self, axis: int) -> Tensor:
        device, length = self.gain.device, self.out_size[axis]
        position = (torch.arange(self.size[axis], device=device) - self.stencil.centre(axis)) / self.ratio
        nodes = position.detach().floor().long()[:, None] + torch.arange(-1, 3, device=device)
        distance = (position[:, None] - nodes).abs()
        near, far = (1.5 * distance - 2.5) * distance**2 + 1, ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
        weights = torch.where(distance <= 1, near, far)  # Keys' kernel, a = -1/2
        return stencil_matrix(
            fold_indices(nodes, length, "circular" if self.periodic else "replicate"), weights, length
        )


def size_after(step: SpatialStep, size: Size) -> Size:
    if isinstance(step, Decimate):
        return size[0] // step.ratio, size[1] // step.ratio
    if isinstance(step, Subsample):
        return len(range(step.offset[0], size[0], step.ratio)), len(range(step.offset[1], size[1], step.ratio))
    return size
