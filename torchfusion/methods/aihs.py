"""Adaptive IHS: Rahmani et al. (2010), "An adaptive IHS pan-sharpening method", written from descriptions of it."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.spectra import FLAT, Spectra
from ..core.tags import Stored
from ..estimation.regression import non_negative_fits
from ..observations.images import Observations
from ..observations.nodata import bridge_bands
from ..operators.filters import gradients
from ..operators.spectral import mix
from .base import Estimate, Method, Run
from .guide import guide_image

EDGE_THRESHOLD, EDGE_FLOOR = 1e-9, 1e-10  # the published lambda and epsilon, for images with a maximum of 1


@dataclass(frozen=True)
class IntensityModel(Stored, tag="intensity model"):
    peaks: Tensor  # (bands,): each band's maximum, or 0 for a constant band, which gets no detail
    weights: Tensor  # a, (bands,), on the unscaled bands
    pan_gain: Tensor  # with `pan_offset`, gives P the mean and deviation of I
    pan_offset: Tensor


@dataclass(frozen=True)
class AdaptiveIHS(Method[IntensityModel]):
    """F_b = M_b + exp(-lambda / (|grad P|^4 + epsilon)) (P - I): the panchromatic detail, added at its edges.

    M is the interpolated coarse image, and I = sum_b a_b M_b its best fit to the panchromatic image P with a >= 0.

    It takes exactly one sharp band.
    """

    needs_coarse: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> IntensityModel:
        stack = torch.cat(_on_one_grid(observations))
        peaks = stack.abs().amax((1, 2)).double()
        scale = torch.where(peaks > 0, 1 / peaks, 0)
        valid = observations.coarse.footprint() & observations.others[0].footprint()
        spectra = Spectra.of(stack, valid)
        mean, covariance = spectra.mean * scale, spectra.covariance * torch.outer(scale, scale)
        weights = non_negative_fits(covariance + torch.outer(mean, mean), targets=1)[0]
        pan_variance, intensity_variance = covariance[-1, -1], weights @ covariance[:-1, :-1] @ weights
        gain = torch.where(pan_variance > 0, (intensity_variance.clamp(min=0) / pan_variance).sqrt(), 0)
        offset, varies = weights @ mean[:-1] - gain * mean[-1], covariance.diagonal() > FLAT**2
        return IntensityModel((peaks * varies)[:-1], weights * scale[:-1], gain * scale[-1], offset)

    def solve(self, observations: Observations, fitted: IntensityModel, run: Run) -> Estimate:
        bands, pan = _on_one_grid(observations)
        pan = pan * fitted.pan_gain + fitted.pan_offset
        edges = torch.exp(-EDGE_THRESHOLD / ((gradients(pan) / 2).square().sum(0).square() + EDGE_FLOOR))
        detail = edges * (pan - mix(fitted.weights[None], bands))
        return Estimate(bands + mix(fitted.peaks[:, None], detail))


def _on_one_grid(observations: Observations) -> tuple[Tensor, Tensor]:
    """M and P."""
    if (counts := [len(other.image) for other in observations.others]) != [1]:
        raise ValueError(
            f'"aihs" sharpens with one panchromatic image, but the sharp images have {counts} bands; '
            'give a single band, or use "hardie" or "zhang"'
        )
    coarse = observations.coarse
    bands = observations.lift_image(coarse.spatial.back_project(bridge_bands(coarse.image, coarse.valid_bands)))
    return bands, guide_image(observations, bands.dtype)
