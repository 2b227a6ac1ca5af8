"""The DCT and the Hartley transform: real, orthonormal, and with a diagonal Laplacian.

DCT-II, for an open border:  X[k] = c_k sum_n x[n] cos(pi k (n + 1/2) / N).
Hartley, for a periodic one: X[k] = sum_n x[n] (cos + sin)(2 pi k n / N) / sqrt(N).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .context import in_any_mode
from .grid import Size
from .tags import Stored

DENSE_COSINES = 128  # up to this length, one matrix product is quicker than the FFT


def laplacian(row_frequencies: Tensor, column_frequencies: Tensor) -> Tensor:
    """The eigenvalues, 0 to 8, of the five-point Laplacian on a grid of frequencies in cycles per pixel."""
    return line_laplacian(row_frequencies)[:, None] + line_laplacian(column_frequencies)


def line_laplacian(frequencies: Tensor) -> Tensor:
    """Those along one axis, 0 to 4."""
    return 4 * torch.sin(math.pi * frequencies).square()


@dataclass(frozen=True)
class RealTransform(Stored, tag="real transform"):
    """The Hartley transform if `periodic`, else the cosine transform (DCT-II). Both are real."""

    size: Size
    periodic: bool
    device: torch.device

    def frequencies(self) -> tuple[Tensor, Tensor]:
        """Of the rows and of the columns of a transformed image, in cycles per pixel; float64."""
        rows, columns = (
            torch.arange(length, dtype=torch.float64, device=self.device) / (length if self.periodic else 2 * length)
            for length in self.size
        )
        return rows, columns

    def analyse(self, image: Tensor) -> Tensor:
        if self.periodic:
            spectrum = torch.fft.fft2(image, norm="ortho")
            return spectrum.real - spectrum.imag
        return cosine_transform(image)

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        return self.analyse(amplitudes) if self.periodic else cosine_transform(amplitudes, inverse=True)

    def filter(self, image: Tensor, gain: Tensor) -> Tensor:
        """Each frequency multiplied by its `gain`, which is given on the grid of `frequencies`."""
        if self.periodic:
            return torch.fft.irfft2(torch.fft.rfft2(image) * gain[..., : self.size[1] // 2 + 1], s=self.size)
        return self.synthesise(self.analyse(image) * gain)


class Basis(NamedTuple):
    """rows @ image @ columns^T on a batch. Each matrix is (scenes, 1, outputs, inputs), for one scene or for each."""

    rows: Tensor
    columns: Tensor

    def analyse(self, image: Tensor) -> Tensor:
        """The product along the columns is one large one, so it gets the larger image."""
        rows, across = self.rows, self.columns[0, 0].T if len(self.columns) == 1 else self.columns.mT
        return rows @ (image @ across) if rows.shape[-2] < rows.shape[-1] else rows @ image @ across

    def synthesise(self, amplitudes: Tensor) -> Tensor:
        """The adjoint of `analyse`."""
        return Basis(self.rows.mT, self.columns.mT).analyse(amplitudes)


def cosine_rows(count: int, length: int, like: Tensor) -> Tensor:
    """The first rows of the orthonormal DCT-II."""
    index = torch.arange(length, device=like.device)
    phases = torch.outer(index[:count], 2 * index + 1) % (4 * length)  # in whole numbers, which float32 needs
    return torch.nn.functional.normalize(torch.cos(phases.to(like) * (math.pi / (2 * length))), dim=1)


@lru_cache(maxsize=32)
@in_any_mode
def _cosine_matrix(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return cosine_rows(length, length, torch.empty(0, dtype=torch.float64, device=device)).to(dtype)


def cosine_transform(image: Tensor, inverse: bool = False) -> Tensor:
    """DCT-II along the last two axes. SciPy's FFT takes a large image, unless it needs a gradient or is on a GPU."""
    in_graph = image.requires_grad and torch.is_grad_enabled()
    if max(image.shape[-2:]) <= DENSE_COSINES or in_graph or not image.is_cpu:
        down, across = (_cosine_matrix(length, image.dtype, image.device) for length in image.shape[-2:])
        return down.T @ image @ across if inverse else down @ (image @ across.T)
    from scipy.fft import dctn

    kind, threads = 3 if inverse else 2, torch.get_num_threads()
    return torch.from_numpy(dctn(image.detach().numpy(), kind, axes=(-2, -1), norm="ortho", workers=threads))
