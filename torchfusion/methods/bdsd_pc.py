"""Band-dependent spatial detail with physical constraints (Vivone, 2019), written from descriptions of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import quotient
from ..core.tags import Stored
from ..estimation.regression import non_negative_fits
from ..operators.blur import Blur
from ..operators.psf import PSF
from ..operators.resampling import reduce_bicubic
from ..operators.spectral import mix
from .injection import Injection, InjectionImages, moments_of

# Where papers do not know the sensor, they take MTF gains of 0.15 for P and 0.3 for M. This is the ratio of those
# Gaussians' widths. A fixed gain for P would make the fit overshoot wherever the coarse sensor is sharper than usual.
PAN_WIDTH = math.sqrt(math.log(0.15) / math.log(0.3))


@dataclass(frozen=True)
class DetailMix(Stored, tag="detail mix"):
    weights: Tensor  # (bands, bands + sharp bands): -a, then g


@dataclass(frozen=True)
class BDSDPC(Injection[DetailMix]):
    """F_b = M~_b + g_b P - sum_k a_bk M~_k, with g >= 0 and a >= 0.

    They are the least-squares fit one scale down. There the truth is M~ reduced, that blurred by its MTF stands for
    M~, and P is reduced by a panchromatic sensor's MTF.
    """

    def coefficients(self, images: InjectionImages) -> DetailMix:
        spatial = images.observations.coarse.spatial
        bands, ratio = len(images.coarse), spatial.ratio
        valid = images.valid[ratio // 2 :: ratio, ratio // 2 :: ratio]
        truth = reduce_bicubic(images.expanded, ratio)[:, : valid.shape[0], : valid.shape[1]]
        pairs = zip(truth.split(1), spatial.bands or [spatial] * bands, strict=True)
        blurred = torch.cat([_gaussian(band, _deviations(own.psf)) for band, own in pairs])
        wider = [PAN_WIDTH * sigma for sigma in _deviations(spatial.psf)]
        sharp = _gaussian(images.sharp, wider)[:, ratio // 2 :: ratio, ratio // 2 :: ratio]
        moments = moments_of([-blurred, sharp, truth - blurred], valid)
        products = moments.products
        scale = quotient(torch.ones_like(moments.mean), products.diagonal().sqrt())
        weights = non_negative_fits(products * torch.outer(scale, scale), bands) * scale[:-bands]
        weights[:, :bands] *= -1
        varies = images.coarse_moments(images.coarse).covariance.diagonal() > 0
        return DetailMix(weights * (varies * products.diagonal()[-bands:].sqrt())[:, None])

    def inject(self, images: InjectionImages, fitted: DetailMix) -> Tensor:
        detail = mix(fitted.weights, torch.cat([images.expanded, images.sharp]))
        return detail.add_(images.expanded)


def _deviations(psf: PSF) -> list[float]:
    """Along each axis. They stand for the kernel, which may be off centre and would then shift the image."""
    return [float(psf.variance(axis).clamp(min=0).sqrt()) for axis in (0, 1)]


def _gaussian(image: Tensor, deviations: list[float]) -> Tensor:
    for axis, sigma in enumerate(deviations):
        if sigma > 0:
            image = Blur(Blur.gaussian(sigma).kernel.sum(1 - axis, keepdim=True), "replicate")(image)
    return image
