"""A separable point spread function (PSF) applied at any sample coordinates, and the family that one is fitted from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size
from ..core.linalg import running_sum
from ..operators.blur import fold_indices
from ..operators.psf import PSF
from ..operators.separable import BandedMatrix, tap_matrix
from ..operators.warp import sample

USUAL_SIGMA = 0.47  # coarse pixels: an MTF of 0.34 at Nyquist, amid real instruments
REACH = 3.0  # coarse pixels on either side: a shift of 1, and three deviations of a wide PSF
# The prior. A shift is in coarse pixels, and starts from where the search left it. The two axes are much alike.
SHIFT_SD, LOG_WIDTH_SD, WIDTH_CORRELATION, LOG_EXPONENT_SD = 0.25, 0.15, 0.9, 0.3
MOST_STEPS = (0.5, 0.12, 0.6)  # of those three in one round. A kernel that widened sooner would hide a displacement.
MOST_LOG_EXPONENT = 3.0  # a Gaussian has 0, and this is as good as a box
DIFFERENCE = 0.01  # of the finite differences, as a share of `MOST_STEPS`


@dataclass(frozen=True)
class Kernel:
    """(Z * k)(p) = sum_mn profiles[0, m] profiles[1, n] Z[p + (m, n) - radius]. Each profile sums to 1.

    Under zero padding, the taps that fall inside the image are scaled to sum to 1, as a `Degradation`'s are.
    """

    profiles: Tensor  # (2, 2 radius + 1), float64
    padding: str = "reflect"

    @staticmethod
    def of(psf: PSF, padding: str, first: Size | None = None) -> tuple[Kernel, Size]:
        """The nearest separable one, and the sharp pixel that it is centred on for the first coarse pixel."""
        first = first or (round(float(psf.centre(0))), round(float(psf.centre(1))))
        ends = [
            (first[axis] - psf.start[axis], psf.start[axis] + psf.taps.shape[axis] - 1 - first[axis]) for axis in (0, 1)
        ]
        radius = max(map(abs, ends[0] + ends[1]))
        lines = (
            F.pad(line / line.sum(), (radius - before, radius - after))
            for line, (before, after) in zip(psf.factors(), ends, strict=True)
        )
        return Kernel(torch.stack(list(lines)), padding), first

    def psf(self, ratio: int, first: Size = (0, 0)) -> PSF:
        return PSF(torch.outer(*self.profiles), (first[0] - self.radius, first[1] - self.radius), ratio, self.padding)

    @property
    def radius(self) -> int:
        return self.profiles.shape[1] // 2

    @property
    def taps(self) -> Tensor:
        return torch.arange(-self.radius, self.radius + 1, device=self.profiles.device)

    @property
    def centre(self) -> Tensor:
        return self.profiles @ self.taps.double()

    def variance(self, spacing: float) -> Tensor:
        """(2,): that of the Gaussian with the same MTF at half the coarse Nyquist frequency, whatever the tails."""
        frequency = math.pi / (2 * spacing)
        waves = frequency * self.taps.double()
        return -2 * torch.hypot(self.profiles @ waves.cos(), self.profiles @ waves.sin()).log() / frequency**2

    def stretched(self, scale: Tensor, shift: Tensor | float = 0.0, radius: int | None = None) -> Kernel:
        """Widened `scale` times about its centre and then shifted, by interpolating its cumulative sums."""
        edges = _edges(radius or self.radius, self.profiles) - (self.centre + shift)[:, None]
        coordinates = edges / scale[:, None] + self.centre[:, None] + self.radius + 0.5
        sums = F.pad(running_sum(self.profiles, 1), (1, 0))
        lines = [sample(line[None], torch.stack([0 * at, at])) for line, at in zip(sums, coordinates, strict=True)]
        return Kernel(_from_sums(torch.stack(lines)), self.padding)

    def __call__(self, image: Tensor) -> Tensor:
        """Z * k at every sharp pixel."""
        return self.along(1, self.along(0, image))

    def along(self, axis: int, image: Tensor) -> Tensor:
        length = image.shape[1 + axis]
        read = torch.arange(length, device=image.device)[:, None] + self.taps
        weights = self.profiles[axis] * self._counted(read, length)
        weights = (weights / weights.sum(1, keepdim=True)).to(image)
        matrix = BandedMatrix(tap_matrix(fold_indices(read, length, self.padding), weights, length))
        return matrix.along_columns(image) if axis else matrix.down_rows(image)

    def by_taps(self, axis: int, image: Tensor, coordinates: Tensor) -> Tensor:
        """(taps, bands, height, width): the derivative of Z * k in each tap along `axis`, at the nearest pixels."""
        lines, coordinates = self.along(1 - axis, image), coordinates.round().long()
        lines, (across, along) = (lines, coordinates) if axis else (lines.mT, coordinates.flip(0))
        read = fold_indices(along + self.taps[:, None, None], lines.shape[2], self.padding)
        return lines[:, across.clamp(0, lines.shape[1] - 1), read].transpose(0, 1)

    def coverage(self, coordinates: Tensor, size: Size) -> Tensor:
        """The share of the kernel that the padding leaves at each of the `coordinates`."""
        rows, columns = (
            self._counted(coordinates[axis, ..., None].round() + self.taps, size[axis]).double() @ self.profiles[axis]
            for axis in (0, 1)
        )
        return rows * columns

    def outside(self, coordinates: Tensor, size: Size) -> Tensor:
        """At each of the `coordinates`, the square of the mean distance that the kernel sees past the border."""
        total = torch.zeros_like(coordinates[0])
        for axis in (0, 1):
            read = coordinates[axis, ..., None] + self.taps
            total += ((read - read.clamp(0, size[axis] - 1)).abs() @ self.profiles[axis].abs()).square()
        return total

    def _counted(self, read: Tensor, length: int) -> Tensor:
        return (read >= 0) & (read < length) | (self.padding != "zeros")


@dataclass(frozen=True)
class KernelFamily:
    """Kernels by five parameters: two shifts, the logarithms of two widths, and that of an exponent. All start at 0.

    A profile is the generalised Gaussian exp(-|x / a|^exponent), integrated over each pixel, which runs from a
    Gaussian to a box. With a `given` kernel it is that one, stretched.
    """

    spacing: float  # of the coarse pixels
    centre: Tensor  # (2,)
    given: Kernel | None = None

    def kernel(self, parameters: Tensor, padding: str) -> Kernel:
        shift, scale, radius = parameters[:2], parameters[2:4].exp(), math.ceil(REACH * self.spacing) + 1
        if self.given is not None:
            moved = self.given.stretched(scale, shift + self.centre - self.given.centre, max(radius, self.given.radius))
            return Kernel(moved.profiles, padding)
        exponent = 2 * parameters[4].exp()
        sigma = scale * math.sqrt((USUAL_SIGMA * self.spacing) ** 2 - 1 / 12)  # a pixel's own width adds the rest
        reach = sigma * ((torch.lgamma(1 / exponent) - torch.lgamma(3 / exponent)) / 2).exp()
        edges = (_edges(radius, parameters) - (self.centre + shift)[:, None]) / reach[:, None]
        return Kernel(_from_sums(edges.sign() * torch.special.gammainc(1 / exponent, edges.abs() ** exponent)), padding)

    def derivatives(self, parameters: Tensor) -> Tensor:
        """(5, 2 taps): of both profiles, side by side."""
        steps = DIFFERENCE * self.most_steps
        changes = [
            self.kernel(parameters + step, "reflect").profiles - self.kernel(parameters - step, "reflect").profiles
            for step in steps.diag()
        ]
        return torch.stack(changes).flatten(1) / (2 * steps[:, None])

    def bounded(self, parameters: Tensor) -> Tensor:
        return torch.cat([parameters[:4], parameters[4:].clamp(0, MOST_LOG_EXPONENT)])

    @property
    def most_steps(self) -> Tensor:
        shift, width, exponent = MOST_STEPS
        return self.centre.new_tensor([shift * self.spacing] * 2 + [width] * 2 + [exponent])

    @property
    def precision(self) -> Tensor:
        deviations = self.centre.new_tensor([SHIFT_SD * self.spacing] * 2 + [LOG_WIDTH_SD] * 2 + [LOG_EXPONENT_SD])
        covariance = deviations.square().diag()
        covariance[2, 3] = covariance[3, 2] = WIDTH_CORRELATION * LOG_WIDTH_SD**2
        return torch.linalg.inv(covariance)


def usual_kernel(spacing: float, like: Tensor) -> Kernel:
    zeros = like.new_zeros(5, dtype=torch.float64)
    return KernelFamily(spacing, zeros[:2]).kernel(zeros, "reflect")


def _edges(radius: int, like: Tensor) -> Tensor:
    return torch.arange(-radius - 0.5, radius + 1, dtype=like.dtype, device=like.device)


def _from_sums(sums: Tensor) -> Tensor:
    return sums.diff() / (sums[:, -1:] - sums[:, :1])
