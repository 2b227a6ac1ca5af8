"""A periodogram as a non-negative sum of known spectra, by Whittle's likelihood: -sum(log S + I / S) / 2.

See Whittle (1953), "Estimation and information in stationary time series".
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.transforms import RealTransform, laplacian
from ..operators.psf import PSF

BINS = 48  # rings of frequencies, even in the cube root of the Laplacian
ROUNDS = 60
SCENE_POWERS = (0.0, 1.0, 2.0)  # a scene's spectrum is taken as a sum of these powers of 1 / (offset + laplacian)
SCENE_LENGTH = 8  # coarse pixels


def scene_spectra(level: Tensor, ratio: int) -> Tensor:
    """At these eigenvalues of the Laplacian on the sharp grid."""
    smooth = 1 / ((SCENE_LENGTH * ratio) ** -2.0 + level)
    return torch.stack([smooth**power for power in SCENE_POWERS])


@dataclass(frozen=True)
class Periodogram:
    """For images on one grid, in the DCT. The constant term is left out."""

    transform: RealTransform
    level: Tensor  # (height, width): the Laplacian's eigenvalues
    rings: Tensor

    @staticmethod
    def of(image: Tensor) -> Periodogram:
        transform = RealTransform((image.shape[-2], image.shape[-1]), False, image.device)
        level = laplacian(*transform.frequencies())
        return Periodogram(transform, level, ((level.flatten()[1:] / 8) ** (1 / 3) * BINS).long().cpu())

    def power(self, image: Tensor) -> Tensor:
        return self.transform.analyse(image - image.mean((-2, -1), keepdim=True)).double().square()

    def white_and_blurred(self, psf: PSF) -> Tensor:
        """(spectra, height, width): white noise first, and then scenes as the `psf` sees them."""

        def scenes(rows: Tensor, columns: Tensor) -> Tensor:
            return scene_spectra(laplacian(rows, columns), psf.ratio)

        return torch.cat([torch.ones_like(self.level)[None], psf.aliased(self.transform.frequencies(), scenes)])

    def fit(self, powers: Tensor, spectra: Tensor) -> Tensor:
        """(images, spectra), by multiplicative updates from equal shares: what the data cannot rule out keeps some."""
        means, counts = self._by_ring(torch.cat([powers, spectra]))
        found, shapes = means[: len(powers)] + 1e-100, means[len(powers) :]
        weights = (found[:, None] / shapes)[..., len(counts) // 2 :].mean(2) / len(shapes)
        for _ in range(ROUNDS):
            expected = weights @ shapes
            weights = weights * ((found / expected**2 * counts) @ shapes.T) / ((counts / expected) @ shapes.T)
        return weights.nan_to_num().to(spectra)  # one pixel has no frequencies

    def _by_ring(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the counts, on the CPU, of the rings that have any frequency."""
        values, counts = values.flatten(1)[:, 1:].cpu(), torch.bincount(self.rings, minlength=BINS + 1).double()
        sums = values.new_zeros(len(values), BINS + 1).index_add_(1, self.rings, values)
        return (sums / counts)[:, counts > 0], counts[counts > 0]
