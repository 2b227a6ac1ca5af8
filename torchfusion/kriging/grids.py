"""What the closed form needs of the two grids. It depends only on the coarse sensor and the shape."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..core.grid import Size
from ..core.transforms import Basis, RealTransform, line_laplacian

# The residual's spectrum along each axis is (1 / length^2 + laplacian)^-power, with the length in coarse pixels. The
# image hardly depends on either, so both are mid-range and not fitted.
LENGTH, POWER = 3, 0.7
LEAST_POWER = 1e-6  # of the greatest, along one axis: an eigenvalue below it is rounding
RINGS = 24  # of the sharp image's frequencies, over which its spectrum is averaged

Cosines = Callable[[Size], Basis | RealTransform]  # gives the DCT of a size


class Grids(NamedTuple):
    """C is the covariance in space of a stationary field, and V holds the eigenvectors of D C D^T."""

    modes: Basis  # V^T, on the coarse grid
    cross: Basis  # D C
    power: Tensor  # (scenes, 1, amplitudes): the eigenvalues, with a mean of 1
    cosines: Basis | RealTransform  # the DCT, on the sharp grid
    cells: Basis  # sums its amplitudes over RINGS x RINGS overlapping cells
    rings: Tensor  # (cells, RINGS): how much each belongs to each ring

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, cosines: Cosines, dtype: torch.dtype) -> Self:
        """From the matrices of D, which keeps constants. Each is (scenes, 1, coarse length, length)."""
        both = zip(_along(rows, cosines), _along(columns, cosines), strict=True)
        modes, cross, power, cells = (Basis(down.to(dtype), across.to(dtype)) for down, across in both)
        eigenvalues = (power.rows[..., None] * power.columns[..., None, :]).flatten(2)
        squares = torch.linspace(0, 1, RINGS, dtype=dtype, device=rows.device).square()
        rings = _tents(((squares[:, None] + squares).flatten() / 2).sqrt())
        return cls(modes, cross, eigenvalues, cosines((rows.shape[3], columns.shape[3])), cells, rings)

    def amplitudes(self, pixels: Tensor) -> Tensor:
        """V^T, on (scenes, bands, coarse pixels)."""
        return self.modes.analyse(pixels.unflatten(2, (self.modes.rows.shape[3], -1))).flatten(2)

    def by_ring(self, values: Tensor) -> Tensor:
        """(scenes, bands, RINGS): the means of `values` over the frequencies of the DCT."""
        counts = torch.outer(self.cells.rows.sum(3).flatten(), self.cells.columns.sum(3).flatten()).flatten()
        return self.cells.analyse(values).flatten(2) @ (self.rings / (counts @ self.rings).clamp(min=1e-9))


def _along(matrix: Tensor, cosines: Cosines) -> tuple[Tensor, ...]:
    pixels, length = matrix.shape[2:]
    laplacian = line_laplacian(torch.arange(length, device=matrix.device).to(matrix) / (2 * length))
    spectrum, transform = ((LENGTH * length / pixels) ** -2 + laplacian) ** -POWER, cosines((1, length))
    cross = transform.synthesise(transform.analyse(matrix.transpose(1, 2)) * spectrum).transpose(1, 2)
    values, vectors = torch.linalg.eigh(cross @ matrix.mT)
    mean, power = values.mean(-1, keepdim=True), values.maximum(LEAST_POWER * values[..., -1:])
    return vectors.mT, cross / mean[..., None], power / mean, _tents(laplacian.sqrt() / 2).T[None, None]


def _tents(places: Tensor) -> Tensor:
    """(places, RINGS): the weights of linear interpolation at these places, from 0 to 1."""
    return (1 - ((RINGS - 1) * places[:, None] - torch.arange(RINGS, device=places.device)).abs()).clamp(min=0)
