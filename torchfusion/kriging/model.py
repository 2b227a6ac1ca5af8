"""The scene given the sharp image Z:  X = m + A f(Z) + E r,  where each channel of r is a stationary Gaussian field.

A is the regression of the coarse image on D f(Z), and r is kriged from what that leaves. In the eigenvectors of
D C D^T, where C is the covariance of r in space, its amplitudes are independent, so each step is a matrix product.
See Wang, Shi, Atkinson and Zhao (2015), "Downscaling MODIS images with area-to-point regression kriging".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.spectra import noise_edge
from ..core.tags import Stored
from ..operators.spectral import mix
from .grids import Grids
from .guide import Guide, ridge_for
from .statistics import field_variance, leading_axes, regression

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

    def image(self, field: Tensor, rows: slice = slice(None)) -> Tensor:
        """`field` is r in these rows."""
        model = self.model
        mixing = torch.cat([model.mean, model.deviation * model.gain, model.deviation * model.axes], 2)
        channels = torch.ones_like(field[:, :1]), *(each[:, :, rows] for each in self.regressors), field
        return mix(mixing, torch.cat(channels, 1))


def kriged(
    coarse: Tensor,
    sharp: Tensor,
    deviations: Sequence[Tensor],
    degrade: Callable[[Tensor], Tensor],
    grids: Grids,
    known: Kriging | None = None,
) -> Kriged:
    """Under the `known` model, or one that is fitted to these images, whose noise has `deviations`. `degrade` is D."""
    guide = Guide.fit(sharp, deviations[1], grids) if known is None else known.guide
    regressors = guide.regressors(sharp, grids)
    degraded = torch.cat([degrade(each) for each in regressors], 1).flatten(2)
    model = known or _fit(guide, coarse, deviations[0][..., None], degraded, ridge_for(regressors[0]), grids)

    residual = model.axes.mT @ ((coarse.flatten(2) - model.mean) / model.deviation - model.gain @ degraded)
    dual = grids.amplitudes(residual) * (model.variance / (model.variance * grids.power + 1))
    return Kriged(model, regressors, grids.modes.synthesise(dual.unflatten(2, coarse.shape[2:])))


def _fit(guide: Guide, coarse: Tensor, deviation: Tensor, degraded: Tensor, ridge: Tensor, grids: Grids) -> Kriging:
    """Least squares finds the axes. Along each, the regression is then made again under that component's spectrum."""
    level, centre = coarse.flatten(2).mean(2, keepdim=True), degraded.mean(2, keepdim=True)
    targets, regressors = (coarse.flatten(2) - level) / deviation, degraded - centre
    gain = regression(targets, regressors, torch.ones_like(grids.power), ridge)
    residual, (bands, pixels) = targets - gain @ regressors, targets.shape[1:]
    varies = (targets != 0).any(2, keepdim=True)  # a dead band stays so, to the last bit
    axes = leading_axes(residual @ residual.mT / pixels, min(COMPONENTS, bands)) * varies

    targets, regressors, plain = grids.amplitudes(axes.mT @ targets), grids.amplitudes(regressors), axes.mT @ gain
    residual = targets - plain @ regressors
    variance = field_variance(residual, grids.power, LEAST_VARIANCE)
    weighted = regression(targets, regressors, (variance + 1) / (variance * grids.power + 1), ridge)
    gain = gain + axes @ (weighted - plain)

    # The leading axes of pure noise have more than its variance, and that much of each is chance.
    excess = (residual.square().mean(2, keepdim=True) - 1).clamp(min=LEAST_VARIANCE)
    variance = variance * (1 - (noise_edge(bands, pixels) - 1) / excess).clamp(min=0)
    return Kriging(guide, deviation, level - deviation * (gain @ centre), gain, axes, variance)
