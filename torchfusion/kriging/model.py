"""The scene given the sharp image Z:  X = m + A f(Z) + E r,  where each channel of r is a stationary Gaussian field.

A is the regression of the coarse image Y on D f(Z), held to the response R, and r is kriged from what that leaves.
Let C be its covariance in space. In the eigenvectors of D C D^T, each step is then a matrix product.
See Wang, Shi, Atkinson and Zhao (2015), "Downscaling MODIS images with area-to-point regression kriging".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.spectra import noise_edge
from ..core.tags import Stored
from ..operators.spectral import mix
from .grids import Grids
from .guide import Guide, ridge_for
from .statistics import field_variance, leading_axes, regression, ridged_inverse

COMPONENTS = 16  # of r; the rest of the residual is taken for noise
LEAST_VARIANCE = 1e-3  # of the noise's: what a component keeps if the data show no sign of it


@dataclass(frozen=True)
class Kriging(Stored, tag="regression kriging"):
    """What holds for any part of a scene. Each tensor's first axis is the batch."""

    guide: Guide
    deviation: Tensor  # (bands, 1): that of the coarse image's noise, which is the unit of A and E
    mean: Tensor  # m, (bands, 1)
    gain: Tensor  # A, (bands, regressors)
    axes: Tensor  # E, (bands, components)
    variance: Tensor  # (components, 1): of D r


class Kriged(NamedTuple):
    """The mean of X in factors, from which a large scene can be made strip by strip."""

    model: Kriging
    regressors: list[Tensor]
    dual: Tensor  # on the coarse grid: r = C D^T dual

    def factors(self, field: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """[m, A, E] and [1, f(Z), r], where `field` is r in these rows."""
        model = self.model
        channels = torch.ones_like(field[:, :1]), *(each[:, :, rows] for each in self.regressors), field
        mixing = torch.cat([model.mean, model.deviation * model.gain, model.deviation * model.axes], 2)
        return mixing, torch.cat(channels, 1)

    def image(self, grids: Grids) -> Tensor:
        return mix(*self.factors(grids.cross.synthesise(self.dual)))


class Pair(NamedTuple):
    """Y and Z, each (scenes, bands, height, width), and what is known of their sensors."""

    coarse: Tensor
    sharp: Tensor
    deviations: Sequence[Tensor]  # of the noise in each, (scenes, bands)
    degrade: Callable[[Tensor], Tensor]  # D
    response: Tensor  # R


def kriged(pair: Pair, grids: Grids, known: Kriging | None = None) -> Kriged:
    """Under the `known` model, or one that is fitted to this pair."""
    mean = pair.sharp.mean((2, 3), keepdim=True) if known is None else known.guide.mean
    amplitudes = grids.cosines.analyse(pair.sharp - mean)
    guide = Guide.fit(mean, amplitudes, pair.deviations[1], grids) if known is None else known.guide
    coarse, regressors = pair.coarse, guide.regressors(amplitudes, grids)
    degraded = torch.cat([pair.degrade(each) for each in regressors], 1).flatten(2)
    model = known or _fit(guide, pair, degraded, ridge_for(regressors[0], degraded), grids)

    residual = model.axes.mT @ ((coarse.flatten(2) - model.mean) / model.deviation - model.gain @ degraded)
    dual = grids.amplitudes(residual) * (model.variance / (model.variance * grids.power + 1))
    return Kriged(model, regressors, grids.modes.synthesise(dual.unflatten(2, coarse.shape[2:])))


def _fit(guide: Guide, pair: Pair, degraded: Tensor, ridge: Tensor, grids: Grids) -> Kriging:
    """Least squares finds the axes. Along each, the regression is then made again under that component's spectrum."""
    coarse, deviation = pair.coarse.flatten(2), pair.deviations[0][..., None]
    level, centre = coarse.mean(2, keepdim=True), degraded.mean(2, keepdim=True)
    targets, regressors = (coarse - level) / deviation, degraded - centre
    gain = regression(targets, regressors, torch.ones_like(grids.power), ridge)
    residual, (bands, pixels) = targets - gain @ regressors, targets.shape[1:]
    covariance, varies = residual @ residual.mT / pixels, (targets != 0).any(2, keepdim=True)
    axes = leading_axes(covariance, min(COMPONENTS, bands)) * varies  # a dead band stays so, to the last bit

    targets, regressors, plain = grids.amplitudes(axes.mT @ targets), grids.amplitudes(regressors), axes.mT @ gain
    residual = targets - plain @ regressors
    variance = field_variance(residual, grids.power, LEAST_VARIANCE)
    weighted = regression(targets, regressors, (variance + 1) / (variance * grids.power + 1), ridge)
    gain = gain + axes @ (weighted - plain)

    # The leading axes of pure noise have more than its variance, and that much of each is chance.
    excess = (residual.square().mean(2, keepdim=True) - 1).clamp(min=LEAST_VARIANCE)
    variance = variance * (1 - (noise_edge(bands, pixels) - 1) / excess).clamp(min=0)
    trend = torch.cat([level / deviation - gain @ centre, gain], 2)
    trend = _held_to_response(trend, covariance + varies[..., 0].diag_embed(), guide, pair)
    return Kriging(guide, deviation, deviation * trend[..., :1], trend[..., 1:], axes, variance)


def _held_to_response(trend: Tensor, covariance: Tensor, guide: Guide, pair: Pair) -> Tensor:
    """R (m + A f(Z)) should be Z without its noise. Kalman's update of [m, A], whose errors have this `covariance`."""
    coarse, sharp = (deviation[..., None] for deviation in pair.deviations)
    seen = pair.response * coarse.mT / sharp
    wanted = torch.cat([guide.mean[..., 0] / sharp, guide.whitener.mT * sharp], 2)
    cross, missed = covariance @ seen.mT, F.pad(wanted, (0, trend.shape[2] - wanted.shape[2])) - seen @ trend
    return trend + cross @ ridged_inverse(seen @ cross, 1) @ missed
