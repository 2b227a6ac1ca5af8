"""Wavelet MAP: Zhang, De Backer and Scheunders (2009), "Noise-resistant wavelet-based Bayesian fusion of multispectral
and hyperspectral images", written from descriptions of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.linalg import eigh
from ..core.spectra import Spectra
from ..core.tags import Stored
from ..estimation.noise import coarse_noise
from ..estimation.ridge import regress
from ..estimation.subspace import Subspace, fit_subspace
from ..observations.images import Observations
from ..operators.spectral import mix
from .base import Estimate, Method, Run
from .guide import CUBIC_SPLINE, guide_image, smooth

LEVELS = 3


@dataclass(frozen=True)
class ZhangModel(Stored, tag="Zhang model"):
    subspace: Subspace
    guide_mean: Tensor  # (guide bands, 1, 1)
    gains: tuple[Tensor, ...]  # G of each wavelet band, (K, guide bands)
    shrinkages: tuple[Tensor, ...]  # C (C + Cn)^-1 of each, (K, K)


@dataclass(frozen=True)
class Zhang(Method[ZhangModel]):
    """z_j = G x_j + C (C + Cn)^-1 (y_j - G x~_j), in each band j of a 3-level undecimated cubic-spline transform.

    y is the coarse image in the subspace and x~ the sharp image x degraded like it, both upsampled. Each band's G and
    C come from regressing y_j on x~_j, so the spectral response is not used.
    """

    needs_coarse: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> ZhangModel:
        coarse = observations.coarse
        subspace = fit_subspace(observations, coarse_noise(observations))
        coefficients, guide = subspace.project(coarse), coarse.spatial(guide_image(observations, subspace.dtype))
        valid = coarse.footprint() if coarse.has_holes else None
        guide_mean = Spectra.of(guide, coarse.complete).mean.to(guide)[:, None, None]  # over the subspace's pixels
        # The coefficients have white noise of variance 1, so one impulse tells how much of it reaches each band.
        impulse = torch.zeros_like(coefficients[:1])
        impulse[0, coefficients.shape[1] // 2, coefficients.shape[2] // 2] = 1
        images = (coarse.spatial.back_project(image) for image in (coefficients, guide - guide_mean, impulse))
        gains, shrinkages = [], []
        for y, x, response in zip(*(wavelet_bands(image, observations.periodic) for image in images), strict=True):
            gain, residual = regress(y, x, valid, coarse.counts.max())
            gains.append(gain)
            shrinkages.append(_shrinkage(residual, response.square().sum() / coarse.ratio**2))
        return ZhangModel(subspace, guide_mean, tuple(gains), tuple(shrinkages))

    def solve(self, observations: Observations, fitted: ZhangModel, run: Run) -> Estimate:
        coarse, subspace = observations.coarse, fitted.subspace
        guide = guide_image(observations, subspace.dtype) - fitted.guide_mean
        images = (
            coarse.spatial.back_project(subspace.project(coarse)),
            guide,
            coarse.spatial.back_project(coarse.spatial(guide)),
        )
        bands = (wavelet_bands(image, observations.periodic) for image in images)
        fused = torch.zeros_like(images[0])
        for gain, shrinkage, y, x, blurred in zip(fitted.gains, fitted.shrinkages, *bands, strict=True):
            fused += mix(gain, x) + mix(shrinkage, y - mix(gain, blurred))
        return Estimate(subspace.expand(fused))


def wavelet_bands(image: Tensor, periodic: bool) -> Iterator[Tensor]:
    """The "a trous" transform: the details from fine to coarse, then what is left. They sum to `image`."""
    for level in range(LEVELS):
        taps = image.new_zeros(4 * 2**level + 1)
        taps[:: 2**level] = image.new_tensor(CUBIC_SPLINE)
        smoother = smooth(image, taps, periodic)
        yield image - smoother
        image = smoother
    yield image


def _shrinkage(residual_covariance: Tensor, noise_variance: Tensor) -> Tensor:
    """C (C + Cn)^-1, where the residual's covariance is C + Cn and Cn is a multiple of the identity."""
    variances, vectors = eigh(residual_covariance)
    return vectors * torch.where(variances > noise_variance, 1 - noise_variance / variances, 0) @ vectors.T
