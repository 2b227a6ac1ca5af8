"""The point spread function of a sensor's spatial layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.context import cached_property
from ..core.grid import Grid, Size, sampled_size
from ..core.linalg import running_sum
from ..core.tags import Stored
from .blur import Blur, fold_indices
from .decimation import Decimate, Subsample
from .resize import Resize

TAIL = 0.005  # the share of a kernel's weight, on either side, that does not count towards its reach
CPU = torch.device("cpu")

SpatialStep = Blur | Decimate | Subsample | Resize  # at a whole ratio


@dataclass(frozen=True)
class PSF(Stored, tag="point spread function"):
    """y[i] = sum_m taps[m] x[ratio i + start + m], on both axes. `taps` is float64."""

    taps: Tensor
    start: tuple[int, int]
    ratio: int = 1
    padding: str = "replicate"

    @staticmethod
    def of(step: SpatialStep, device: torch.device) -> PSF:
        if isinstance(step, Blur):
            height, width = step.kernel.shape[-2:]
            taps = mean_kernel(step.kernel.to(device, torch.float64)).flip(0, 1)
            return PSF(taps, (-((height - 1) // 2), -((width - 1) // 2)), 1, step.padding)
        if isinstance(step, Resize):
            indices = torch.arange(-2 * step.ratio, 3 * step.ratio, dtype=torch.float64, device=device)
            line = step.profile(indices - (step.ratio - 1) / 2)
            first, last = line.nonzero()[[0, -1], 0].tolist()
            line, first = line[first : last + 1], int(indices[first])
            return PSF(torch.outer(line, line), (first, first), int(step.ratio), "zeros")
        side, start = (step.ratio, (0, 0)) if isinstance(step, Decimate) else (1, (step.offset[0], step.offset[1]))
        return PSF(torch.full((side, side), side**-2.0, dtype=torch.float64, device=device), start, step.ratio)

    @staticmethod
    def through(steps: Sequence[SpatialStep], device: torch.device = CPU) -> PSF:
        """Of all the `steps` in turn. With none, it is an impulse."""
        impulse = PSF(torch.ones(1, 1, dtype=torch.float64, device=device), (0, 0))
        return reduce(PSF.then, (PSF.of(step, device) for step in steps), impulse)

    @property
    def grid(self) -> Grid:
        """Where its pixels are centred."""
        return Grid(self.ratio, shift=(float(self.centre(0)), float(self.centre(1))))

    @property
    def noise_gain(self) -> Tensor:
        """The factor by which it multiplies the variance of white noise."""
        return self.taps.square().sum()

    @cached_property
    def reach(self) -> int:
        """How far a pixel sees, in sharp pixels: from the middle of its own block, so that a shift counts too."""
        farthest = 0.0
        for axis in (0, 1):
            weights = self.taps.detach().abs().sum(1 - axis)
            ends = torch.searchsorted(running_sum(weights, 0) / weights.sum(), weights.new_tensor([TAIL, 1 - TAIL]))
            farthest = max(farthest, float((ends + self.start[axis] - (self.ratio - 1) / 2).abs().max()))
        return math.ceil(farthest)

    def then(self, other: PSF) -> PSF:
        """Both in turn, away from the border. The padding is that of the first that blurs."""
        taps = F.conv_transpose2d(other.taps[None, None], self.taps[None, None], stride=self.ratio)[0, 0]
        start = self.start[0] + self.ratio * other.start[0], self.start[1] + self.ratio * other.start[1]
        return PSF(taps, start, self.ratio * other.ratio, (self if self.taps.numel() > 1 else other).padding)

    def factors(self) -> tuple[Tensor, Tensor]:
        """The row and column taps whose outer product is `taps`, if any are. They sum to what `taps` does."""
        return self.taps.sum(1), self.taps.sum(0) / self.taps.sum()

    def is_separable(self) -> bool:
        taps = self.taps.detach()
        # A kernel that was once rounded to float32 is separable only up to that rounding.
        tolerance = 1e-6 if torch.equal(taps, taps.float().double()) else 1e-13
        return self.separation_error() <= tolerance

    def separation_error(self) -> float:
        """How far the outer product of the `factors` is from `taps`, relative to them."""
        return float(((torch.outer(*self.factors()) - self.taps).norm() / self.taps.norm()).detach())

    def along(self, axis: int, outputs: int, length: int) -> tuple[Tensor, Tensor]:
        """(outputs, taps): the pixels that each output reads along one axis, and their weights."""
        steps = torch.arange(self.taps.shape[axis], device=self.taps.device)
        indices = (self.ratio * torch.arange(outputs, device=steps.device) + self.start[axis])[:, None] + steps
        counted = (indices >= 0) & (indices < length) | (self.padding != "zeros")
        return fold_indices(indices, length, self.padding), self.factors()[axis] * counted

    def centre(self, axis: int) -> Tensor:
        """Where on the fine grid the first output pixel is centred."""
        weights = self.taps.sum(1 - axis)
        return self.start[axis] + (weights * torch.arange(len(weights), device=weights.device)).sum() / weights.sum()

    def variance(self, axis: int) -> Tensor:
        """About its centre, in squared fine pixels. A kernel that sharpens has a negative one."""
        weights = self.taps.sum(1 - axis)
        indices = torch.arange(len(weights), device=weights.device) + (self.start[axis] - self.centre(axis))
        return weights @ indices.square() / weights.sum()

    def aliased(self, frequencies: Sequence[Tensor], spectrum: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """(..., rows, columns): the power at the coarse image's `frequencies`, for a scene of that `spectrum`."""
        aliases = torch.arange(self.ratio, device=self.taps.device)[:, None]
        rows, columns = (((line + aliases) / self.ratio).flatten() for line in frequencies)
        transfer = self.transfer(rows, columns)
        power = (transfer.real.square() + transfer.imag.square()) * spectrum(rows, columns)
        return power.unflatten(-1, (self.ratio, -1)).mean(-2).unflatten(-2, (self.ratio, -1)).mean(-3)

    def transfer(self, row_frequencies: Tensor, column_frequencies: Tensor) -> Tensor:
        """The complex gain before decimation, on a grid of frequencies in cycles per fine pixel."""
        rows, columns = (
            torch.exp(2j * math.pi * torch.outer(frequencies, start + torch.arange(taps, device=frequencies.device)))
            for frequencies, start, taps in zip(
                (row_frequencies, column_frequencies), self.start, self.taps.shape, strict=True
            )
        )
        return rows @ self.taps.to(rows) @ columns.T


def offsets_that_give(count: int, length: int, ratio: int) -> list[int]:
    """Those from which subsampling keeps `count` of `length` lines."""
    return [start for start in range(ratio) if sampled_size(length, ratio, start) == count]


def central_offset(psf: PSF, scene: Size, like: Tensor) -> Size:
    """The subsampling offset that leaves the smallest kernel, among those that give the shape of `like`."""
    offsets = []
    for axis, count in enumerate(like.shape[1:]):
        allowed = offsets_that_give(count, scene[axis], psf.ratio)
        nearest = round(float(psf.centre(axis)) - 0.2)  # a block mean's half pixel always goes the same way
        offsets.append(min(max(nearest, allowed[0]), allowed[-1]))
    return offsets[0], offsets[1]


def blur_layer(psf: PSF, padding: str, like: Tensor, offset: Size = (0, 0)) -> Blur:
    """The smallest odd, separable kernel that acts as `psf` when followed by subsampling from `offset`."""
    lines = []
    for line, start, origin in zip(psf.factors(), psf.start, offset, strict=True):
        kept = (line.abs() > 1e-9 * line.abs().max()).nonzero()[:, 0]
        taps = kept + start - origin
        radius = int(taps.abs().max())
        flipped = line.new_zeros(2 * radius + 1).index_put_((radius - taps,), line[kept])  # Blur is a convolution
        lines.append(flipped / flipped.sum())
    return Blur(torch.outer(*lines).to(like), padding)


def mean_kernel(kernel: Tensor) -> Tensor:
    """The kernel itself or, of one per band, the separable kernel nearest to their mean, which sums to 1."""
    if kernel.ndim == 2:
        return kernel
    kernel, means = kernel / kernel.sum((1, 2), keepdim=True), []
    for lines in (kernel.sum(2), kernel.sum(1)):
        taps = torch.arange(lines.shape[1], device=lines.device)
        centres = lines.detach() @ taps.to(lines)
        apart = (centres - centres.median()).round().long()  # a band that lies off would smear the mean
        means.append(lines.gather(1, (taps + apart[:, None]) % len(taps)).mean(0))
    return torch.outer(*means)


def size_after(size: Size, step: SpatialStep) -> Size:
    if isinstance(step, Decimate):
        return size[0] // step.ratio, size[1] // step.ratio
    if isinstance(step, Resize):
        return step.out_size(size)
    if isinstance(step, Subsample):
        return Grid(step.ratio, (step.offset[0], step.offset[1])).size(size)
    return size
