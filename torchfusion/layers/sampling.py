"""The coarse sensor's blur and decimation D, on a batch of (scenes, bands, height, width) images.

A separable D is `rows @ image @ columns^T`. Any other is a strided convolution, and the matrices only come near it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size
from ..core.linalg import identity_like
from ..core.transforms import Basis
from ..operators import Blur, Decimate, Subsample
from ..operators.blur import correlate, fold_indices, folded, padded
from ..operators.psf import SpatialStep

ROUNDING = 1e-6  # relative: a kernel in float64 may once have been in float32


class Stride(NamedTuple):
    """Where a strided convolution reads its padded scene."""

    padding: str
    taps: Size  # of the blur, which sets the padding's width
    ratio: int
    offset: Size


class Sampling(NamedTuple):
    """Each tensor's first axis has one entry, or one for each scene."""

    rows: Tensor  # (scenes, 1, coarse height, height)
    columns: Tensor  # (scenes, 1, coarse width, width)
    kernel: Tensor | None = None  # (scenes, 1 or bands, height, width), to correlate with; None if D is separable
    stride: Stride | None = None

    @property
    def matrices(self) -> Basis:
        return Basis(self.rows, self.columns)

    def __call__(self, image: Tensor) -> Tensor:
        if self.kernel is None or self.stride is None:
            return self.matrices.analyse(image)
        padding, taps, ratio, (top, left) = self.stride
        return correlate(padded(image, taps, padding)[..., top:, left:], self.kernel, ratio)

    def adjoint(self, image: Tensor) -> Tensor:
        if self.kernel is None or self.stride is None:
            return self.matrices.synthesise(image)
        padding, taps, ratio, (top, left) = self.stride
        spread = correlate(image, self.kernel, ratio, transposed=True)
        bottom = self.rows.shape[-1] + taps[0] - 1 - top - spread.shape[-2]
        right = self.columns.shape[-1] + taps[1] - 1 - left - spread.shape[-1]
        return folded(F.pad(spread, (left, right, top, bottom)), taps, padding)


def sampling_of(steps: Sequence[SpatialStep], size: Size, like: Tensor, separable: bool) -> Sampling:
    """Of these layers on a scene of this `size`. Unless they are known to be `separable`, they need `is_strided`."""
    matrices = []
    for axis in (0, 1):
        matrix = _along(steps[0], axis, size[axis], like)
        for step in steps[1:]:
            matrix = _along(step, axis, matrix.shape[-2], like) @ matrix
        matrices.append(matrix[:, None])
    if separable:
        return Sampling(matrices[0], matrices[1])
    blur, last = steps[0], steps[-1]
    assert isinstance(blur, Blur)
    kernel, ratio = _batched(blur.kernel).to(like).flip(-2, -1), 1 if isinstance(last, Blur) else int(last.ratio)
    offset = (last.offset[0], last.offset[1]) if isinstance(last, Subsample) else (0, 0)
    stride = Stride(blur.padding, (kernel.shape[-2], kernel.shape[-1]), ratio, offset)
    if isinstance(last, Decimate):
        kernel = F.avg_pool2d(F.pad(kernel, (ratio - 1,) * 4), ratio, 1)
    return Sampling(matrices[0], matrices[1], kernel, stride)


def is_strided(steps: Sequence[SpatialStep]) -> bool:
    """Whether one strided convolution does all that they do."""
    return (
        isinstance(steps[0], Blur) and len(steps) <= 2 and all(isinstance(s, Decimate | Subsample) for s in steps[1:])
    )


def is_separable(blur: Blur) -> bool:
    """Whether each scene has one kernel for all its bands, and that is an outer product. It reads the values."""
    kernels = _batched(blur.kernel).detach().cpu().double()
    if (kernels.sum((2, 3)).abs() <= 1e-6 * kernels.abs().sum((2, 3))).any():
        raise ValueError("a blur kernel sums to zero, so its sensor sees no brightness; give one that sums to 1")
    nearest = kernels[:, :1].sum(3, True) * kernels[:, :1].sum(2, True) / kernels[:, :1].sum((2, 3), True)
    rounding = max(2 * torch.finfo(blur.kernel.dtype).eps, ROUNDING)
    return bool((nearest - kernels).norm() <= rounding * kernels.norm())


def _along(step: SpatialStep, axis: int, length: int, like: Tensor) -> Tensor:
    """(scenes, outputs, length): what the step does along one axis."""
    if not isinstance(step, Blur):  # it keeps constants, so an image that is constant across the axis shows that
        # Two outputs wide, since antialiased `interpolate` goes wrong on a single column.
        impulses = identity_like(like, length)[:, :, None].expand(-1, -1, 2 * math.ceil(step.ratio))
        return (step(impulses.mT)[:, 0] if axis else step(impulses)[:, :, 0]).T[None]
    line = _batched(step.kernel).to(like).mean(1).sum(2 - axis)
    line, taps = line / line.sum(1, keepdim=True) if axis else line, line.shape[1]
    read = torch.arange(length, device=like.device)[:, None] + taps // 2 - torch.arange(taps, device=like.device)
    weights = line[:, None] * ((read >= 0) & (read < length) | (step.padding != "zeros"))
    indices = fold_indices(read, length, step.padding).expand_as(weights)
    return weights.new_zeros(len(line), length, length).scatter_add(2, indices, weights)


def _batched(kernel: Tensor) -> Tensor:
    return kernel.reshape(*[1] * (4 - kernel.ndim), *kernel.shape)
