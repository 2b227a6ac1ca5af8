"""Error bars: the posterior's variance, widened by what the pair shows of the errors that its model leaves out.

No image shows an error below the coarse pixel, but the pair brackets it. Each term is the geometric mean of its two
ends, which is the middle of a bracket whose order of magnitude is unknown. The error is taken as Student's t.
"""

import torch
from torch import Tensor

from ..core.blocks import channel_groups
from ..core.linalg import quotient
from ..estimation.unexplained import Unexplained
from ..estimation.variogram import lag_weights
from ..operators.filters import finest_detail, smooth
from ..operators.spectral import mix
from .gaussian import GaussianPosterior

# Fitted across scenes: docs/results.md says how, and what leaving a scene out does.
STRUCTURE, TEXTURE, KEPT_NOISE = 1.45, 0.78, 12.0


def error_variance(
    posterior: GaussianPosterior, least: Tensor, image: Tensor, exactness: float, left: Unexplained | None = None
) -> tuple[Tensor, Unexplained]:
    """Of each value of the `image`, from the posterior's own variance, `least`. An `exactness` of 1 means no noise.

    What is `left` unexplained is fitted to these images, unless it is given.
    """
    observations, basis = posterior.likelihood.observations, posterior.likelihood.coarse.basis[: len(image)]
    rest = observations if posterior.prior.mean is None else posterior.likelihood.less(posterior.prior.mean)
    left = left or Unexplained.of(rest, image, basis.shape[1])
    activity, lags = left.activity(rest).to(image), lag_weights(observations.coarse)
    grain = torch.zeros_like(left.white) if observations.grain is None else left.gain.square() @ observations.grain
    sizes = torch.stack([left.similar, left.white, left.finest, grain]).to(image)
    predicted = None if posterior.prior.mean is None else finest_detail(posterior.prior.mean).to(image)
    variance = torch.empty_like(image)
    for bands in channel_groups(image):
        similar, white, usual, kept = sizes[:, bands, None, None]
        finest = smooth(finest_detail(image[bands]).square_())
        busy = quotient(finest, usual)  # 1 on average
        total = STRUCTURE * left.overfit * _between(similar * activity, finest)
        total += TEXTURE * _between(least[bands].lerp(white, exactness) * (1 + busy) / 2, white * activity)
        total += KEPT_NOISE * _between(similar, kept) * busy
        if observations.slip and min(image.shape[1:]) > 1:
            total += observations.slip * smooth(torch.hypot(*torch.gradient(image[bands], dim=(1, 2))).square_())
        if predicted is not None:  # the coarse image teaches the prior mean, but cannot confirm its finest detail
            total = total.maximum(smooth(mix(basis[bands], predicted).square_()))
        if lags is not None:
            total += mix(left.variogram[bands], lags).to(total)
        variance[bands] = total.maximum(least[bands])
    return variance, left


def _between(low: Tensor, high: Tensor) -> Tensor:
    return low.sqrt() * high.sqrt()  # apart, since the product may overflow
