"""The adaptive method's error bars: a sum of variances, each with a size that the pair gives and a shape in space.

The posterior knows only the errors that its own model allows. The other terms are for those of the model and of the
sensors, and are sized by what the coarse image shows of them. The error is taken as Student's t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..core.blocks import channel_groups
from ..core.randomness import normal
from ..core.tags import Stored
from ..estimation.unexplained import Unexplained
from ..estimation.variogram import lag_weights
from ..operators.filters import smooth
from ..operators.spectral import mix
from .error_model import ErrorModel, finest_detail

FREEDOM = 4  # degrees; with 6, the 50% intervals held 60% of the values
TWO_INSTRUMENTS = 3e-3  # the share of the sharp image's detail, beyond the coarse bands, that half convinces of that


class Terms(NamedTuple):
    """Variances, or their weights."""

    posterior: Tensor | float
    prior_mean: Tensor | float  # its finest detail, which the coarse image cannot confirm
    nonlinear: Tensor | float  # the detail that no linear map of the sharp image gives
    unresolved: Tensor | float  # what the learnt mean leaves, continued below the coarse pixel
    nugget: Tensor | float  # where the detail is
    white: Tensor | float  # the nugget again, evenly; more of it where the data have no noise
    instruments: Tensor | float  # the finest detail of two instruments differs by more than the coarse grid shows
    sensors: Tensor | float  # so it does by an error in blur or place, where the sharp bands have channels of their own


# Fitted together to 51 problems from 17 public scenes, for likelihood and for coverage by scene and band.
WEIGHTS = Terms(0.69, 1.95, 0.52, 0.2, 0.105, 0.076, 0.67, 1.13)
POWERS = (0.19, -0.13, 0.1, 0.05)  # of the ratios in `_band_factor`
NOISE_FREE = 3.6  # by which the white term grows
MEAN_SQUARE = 0.6  # of the mean variance, in those problems: the variance is generous at the few strongest edges


@dataclass(frozen=True)
class ErrorScales(Stored, tag="error scales"):
    """What holds for a whole scene, by band."""

    gain: Tensor  # from the sharp image's detail
    sizes: Tensor  # (5, bands): of the terms from `unresolved` on
    factor: Tensor  # (bands,): on the sum of the terms
    usual: Tensor  # (2, bands): the means of the posterior variance and of the finest detail's square
    variogram: Tensor  # (bands, lags): for holes in the coarse image

    @staticmethod
    def fit(errors: ErrorModel, image: Tensor, posterior: Tensor, held_out: Tensor, exactness: float) -> ErrorScales:
        """`held_out` is the variance by band that the learnt mean leaves at the coarse scale."""
        likelihood, bands = errors.posterior.likelihood, len(image)
        observations = likelihood.observations
        left = Unexplained.of(observations, tuple(term.variance for term in likelihood.terms))
        lost_detail, parts = observations.coarse.spatial.lost_detail, [image[each] for each in channel_groups(image)]
        lost, finest = (
            torch.cat([detail(part).square_().mean((1, 2)) for part in parts]).double()
            for detail in (lost_detail, finest_detail)
        )
        usual = torch.stack([posterior.mean((1, 2)).double(), finest])
        nugget = errors.nugget.variance[:bands]
        sizes = [
            left.unresolved * (held_out / left.variance).nan_to_num(1).clamp(max=1),
            nugget,
            nugget * (1 + NOISE_FREE * exactness),
            left.unresolved * left.of_sharp / (left.of_sharp + TWO_INSTRUMENTS),
            lost * left.share.median() * bool(observations.hidden),
        ]
        factor = _band_factor(errors, left.share, usual)
        return ErrorScales(left.gain, torch.stack(sizes), factor, usual, left.variogram)

    def terms(self, image: Tensor, posterior: Tensor, mean: Tensor, linear: Tensor, bands: slice) -> Terms:
        """For some `bands`. `mean` is the prior mean's variance, and `linear` the detail that the `gain` misses."""
        usual, sizes = (each[:, bands, None, None].to(image) for each in (self.usual, self.sizes))
        tiny = torch.finfo(image.dtype).tiny
        edges = smooth(finest_detail(image).square_()) / (usual[1] + tiny)
        both = (edges * posterior / (usual[0] + tiny)).sqrt_()
        shapes = both, both, 1, edges, edges
        return Terms(posterior, mean, smooth(linear.square_()), *(a * b for a, b in zip(sizes, shapes, strict=True)))


def _band_factor(errors: ErrorModel, unexplained: Tensor, usual: Tensor) -> Tensor:
    """A mild power law in ratios with no unit. The terms run short on rough scenes, and long on smooth ones."""
    observations, (posterior, finest), bands = errors.posterior.likelihood.observations, usual, len(unexplained)
    whole = observations.lift_image(observations.coarse.image)[:bands].var((1, 2), correction=0)
    nugget = errors.nugget.root[:bands].square().sum(1)
    ratios = 100 * finest / whole, 10 * unexplained + 0.1, nugget / finest + 0.03, posterior / finest + 0.03
    return (finest.new_tensor(POWERS) @ torch.stack(ratios).nan_to_num(1).clamp(0.01, 100).log()).exp()


@dataclass(frozen=True)
class HeavyError(Stored, tag="heavy-tailed error"):
    """Gaussian draws, each value brought to its `std` by `scale`, and each pixel divided by a chi variable."""

    gaussian: Callable[[Generator], Tensor]
    scale: Tensor

    def draw(self, generator: Generator) -> Tensor:
        error = self.gaussian(generator)[: len(self.scale)] * self.scale
        chi_squared = normal(error, generator, (FREEDOM, *error.shape[1:])).square_().sum(0)
        return error.mul_(((FREEDOM - 2) / chi_squared).sqrt_())


def error_bars(errors: ErrorModel, scales: ErrorScales, image: Tensor, posterior: Tensor) -> tuple[Tensor, HeavyError]:
    """The standard deviation, which takes the place of the `posterior` variance, and draws that have it."""
    observations = errors.posterior.likelihood.observations
    sharp, mean_error = observations.others[0], errors.mean_error().to(image)
    lost = observations.coarse.spatial.lost_detail
    sharp_detail = lost(sharp.spatial.back_project(sharp.image))
    lags = lag_weights(observations.coarse)
    scale = torch.empty_like(image, dtype=torch.bfloat16)  # three digits do for a draw's size
    for bands in channel_groups(image):
        mean = errors.mean_variance(mean_error, bands)
        linear = lost(image[bands]).sub_(mix(scales.gain[bands], sharp_detail))
        terms = scales.terms(image[bands], posterior[bands], mean, linear, bands)
        variance = torch.zeros_like(mean)
        for term, weight in zip(terms, WEIGHTS, strict=True):
            variance.add_(term, alpha=float(weight))
        variance.mul_(scales.factor[bands, None, None].to(variance))
        if lags is not None:
            variance += mix(scales.variogram[bands], lags).to(variance)
        gaussian = mean.add_(posterior[bands]).add_(scales.sizes[1, bands, None, None].to(mean))
        if errors.gap is not None:  # there the sharp image has no detail for the other terms to go by
            variance = variance.maximum(gaussian * errors.gap[0])
        scale[bands] = (variance / gaussian).nan_to_num_(0, 0).sqrt_()
        posterior[bands] = variance.sqrt_()
    return posterior, HeavyError(errors.draw, scale)
