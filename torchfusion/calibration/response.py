"""The spectral response with its gains and offsets, from two images brought to one grid.

It is a regression under a smoothness prior, as in HySure (Simões et al., 2015), whose strength the evidence chooses.
Noise in the predictors shrinks it, but only in the directions where noise outweighs signal. Fusion drops those
directions, so it needs no correction.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.context import cached_property
from ..estimation.regression import JITTER, centred, unpredictable_variance, with_jitter
from ..estimation.ridge import Ridge

_LOG_BAYES_FACTOR = 3.0  # log Bayes factor at which a response may leave its non-negative, or its given, shape
_SMOOTHNESS = 0.08  # correlation length as a share of the bands: about the width of one multispectral band
_FAR_FROM_PEAK = 0.02  # the prior deviation left to bands where a first fit found nothing, against 1 at its peak
_EXACT = 1e-12  # a share of variance below which float32 images cannot tell two fits apart
_TINY = 1e-150


def fit_response(spectra: Tensor, targets: Tensor, weights: Tensor, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """`matrix` and `offset` such that `targets = matrix @ spectra + offset`; both inputs are (bands, pixels).

    Each row starts as a multiple of the `given` one or, without that, as a smooth non-negative curve. It is then
    corrected as far as the data insist.
    """
    predictors, outcomes = centred(spectra, weights), centred(targets, weights)
    # A band may vary only where the weights are 0. Its rounding errors must not be scaled up into a signal.
    scale = predictors.norm(dim=1, keepdim=True).maximum(1e-4 * spectra.std(1, keepdim=True)).clamp(min=_TINY)
    size = outcomes.norm(dim=1, keepdim=True).clamp(min=_TINY)
    predictors, outcomes = predictors / scale, outcomes / size
    position = torch.linspace(0, 1 / _SMOOTHNESS, len(spectra), dtype=spectra.dtype, device=spectra.device)
    nearness = torch.exp(-(position[:, None] - position).abs())
    gram, pixels = predictors @ predictors.T, float(weights.sum())
    noise = unpredictable_variance(spectra[:, weights > 0]) / scale[:, 0].square()
    smooth, rows = _CurvePrior(torch.linalg.cholesky(nearness), gram, pixels), []
    for band, cross in enumerate(outcomes @ predictors.T):
        if given is None:
            row = _compact_curve(smooth, nearness, cross)
        else:
            row = given[band] * scale[:, 0]
            row = row * (row @ cross) / (row @ gram @ row).clamp(min=_TINY)
        rows.append(_corrected(row, smooth, cross, noise))
    matrix = size * torch.stack(rows) / scale.T
    return matrix, (targets - matrix @ spectra) @ weights / pixels


@dataclass(frozen=True)
class _CurvePrior:
    """Curves under a Gaussian prior of covariance `root @ root.T`, whose strength the evidence chooses."""

    root: Tensor
    gram: Tensor
    pixels: float

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge.of(self.gram, self.root)

    def fit(self, cross: Tensor, variance: float = 1.0) -> tuple[Tensor, float, float]:
        """The coefficients, their penalty, and the log Bayes factor over having none."""
        exponents = torch.arange(-11, 3, 1 / 3, dtype=cross.dtype, device=cross.device)
        penalties, energy = self.ridge.strengths[-1].clamp(min=JITTER) * 10**exponents, cross.new_tensor([variance])
        evidence, best = self.ridge.evidence(cross[None], energy, self.pixels - 1, penalties, _EXACT)[0].max(0)
        return self.ridge.weights(cross[None], penalties[best])[0], float(penalties[best]), float(evidence)

    def fit_non_negative(self, cross: Tensor) -> Tensor:
        from scipy.optimize import nnls

        _, penalty, _ = self.fit(cross)
        factor = torch.linalg.cholesky(with_jitter(self.gram + penalty * torch.cholesky_inverse(self.root), _EXACT))
        target = torch.linalg.solve_triangular(factor, cross[:, None], upper=False)[:, 0]
        return torch.from_numpy(nnls(factor.T.numpy(), target.numpy(), maxiter=30 * len(cross))[0])


def _compact_curve(smooth: _CurvePrior, nearness: Tensor, cross: Tensor) -> Tensor:
    """A smooth non-negative fit, repeated under a prior that favours the bands where the first one lay."""
    level = nearness @ smooth.fit_non_negative(cross) / nearness.sum(1)
    envelope = level / level.max().clamp(min=_TINY) + _FAR_FROM_PEAK
    return _CurvePrior(envelope[:, None] * smooth.root, smooth.gram, smooth.pixels).fit_non_negative(cross)


def _corrected(row: Tensor, smooth: _CurvePrior, cross: Tensor, noise: Tensor) -> Tensor:
    """`row` with a smooth correction of either sign, if that does more than average out the predictors' `noise`."""

    def squared_error(candidate: Tensor) -> float:
        return max(float(1 - 2 * candidate @ cross + candidate @ smooth.gram @ candidate), _EXACT)

    step, _, evidence = smooth.fit(cross - smooth.gram @ row, squared_error(row))
    corrected = row + step
    # With few bands `noise` is far too high, but the corrected row cannot pass more noise than it has error.
    noise = noise * min(1, squared_error(corrected) / max(float(corrected.square() @ noise), _TINY))
    return (
        corrected
        if evidence > _LOG_BAYES_FACTOR and squared_error(row) - squared_error(corrected) > row.square() @ noise
        else row
    )
