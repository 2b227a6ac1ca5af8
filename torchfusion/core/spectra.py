"""Second moments of an image's spectra."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import eigh

FLAT = 1e-5  # of a band's level: a smaller deviation is rounding error
NOISE_FLOOR = 1e-3  # of a band's standard deviation: noise-free data is treated as 60 dB, which keeps solves stable
MAX_COMPONENTS = 30  # noise-free data has as many components as bands; past 30 they cost time and add nothing


def pixels_of(image: Tensor, valid: Tensor | None) -> Tensor:
    """(bands, pixels): the `valid` ones, with no copy if all are."""
    return image.flatten(1) if valid is None or valid.all() else image[:, valid]


def noise_floor(image: Tensor) -> Tensor:
    pixels = image.flatten(1)
    mean = pixels.mean(1)
    variance = (pixels - mean[:, None]).double().square().mean(1)
    # Constant bands still need a positive variance: one near float32's resolution of the whole image.
    resolutions, floor = 1e-14 * (variance + mean.double().square()), NOISE_FLOOR**2 * variance
    return floor + (floor <= resolutions) * torch.where(resolutions.any(), resolutions.mean(), 1e-30)


def noise_edge(dimensions: int, samples: float) -> float:
    """The largest eigenvalue of a sample covariance of unit noise: the Marchenko-Pastur edge."""
    return (1 + (dimensions / samples) ** 0.5) ** 2


@dataclass(frozen=True)
class Spectra:
    """The mean and covariance, in float64, of `count` spectra."""

    mean: Tensor
    covariance: Tensor
    count: float

    @staticmethod
    def of(image: Tensor, valid: Tensor | None = None) -> Spectra:
        """From the `valid` pixels or, if nodata spoils nearly every spectrum, from all of the filled image."""
        enough = valid is not None and valid.sum() >= max(valid.numel() / 20, 4)
        pixels = pixels_of(image, valid if enough else None).double()
        mean = pixels.mean(1)
        centred = pixels - mean[:, None]
        return Spectra(mean, centred @ centred.T / max(pixels.shape[1] - 1, 1), pixels.shape[1])

    @property
    def products(self) -> Tensor:
        """The second moments about zero."""
        return self.covariance + torch.outer(self.mean, self.mean)

    def of_bands(self, bands: Tensor) -> Spectra:
        """By their indices, in ascending order."""
        if len(bands) == len(self.mean):
            return self
        return Spectra(self.mean[bands], self.covariance[bands][:, bands], self.count)

    def principal_components(self, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvalues and eigenvectors of the covariance, in units in which the noise has variance 1."""
        scale = noise_variance.rsqrt()
        return eigh(self.covariance * torch.outer(scale, scale))

    def count_above_noise(self, eigenvalues: Tensor) -> int:
        """How many components stand above the largest eigenvalue of pure noise."""
        return min(int((eigenvalues > noise_edge(len(self.mean), self.count)).sum()), MAX_COMPONENTS)
