"""What the baselines share: the sharp images as a guide, and the regression of the spectra on it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.linalg import eigh, identity_like
from ..model.observations import Observations
from ..model.spectra import Spectra
from ..operators.blur import Blur

RIDGES = tuple(10 ** (step / 2) for step in range(-12, 3))  # on the guide's correlation matrix: 1e-6 to 10
FREEDOM_COST = 1.4  # the usual correction for plain cross-validation's habit of fitting small samples too closely


def guide_image(observations: Observations, dtype: torch.dtype) -> Tensor:
    """x: the bands of every image but the anchor, on the scene's grid. No spectral response is involved."""
    return torch.cat([other.interpolate(other.image.to(dtype)) for other in observations.others])


def regress(target: Tensor, guide: Tensor, usable: Tensor | None, samples: Tensor) -> tuple[Tensor, Tensor]:
    """G = Cyx Cxx^-1, and the covariance Cyy - G Cxy of what it leaves, over the `usable` pixels. Both are float64.

    `samples` counts the coarse pixels behind them. With few, a plain fit amplifies the guide's noise by 10 dB or more,
    so each row of G gets the ridge that generalised cross-validation prefers.
    """
    size, covariance = len(target), Spectra.of(torch.cat([target, guide]), usable).covariance
    cross, own = covariance[:size, size:], covariance[size:, size:]
    scale = torch.where(own.diagonal() > 0, own.diagonal().rsqrt(), 0)
    values, vectors = eigh(own * torch.outer(scale, scale))
    loadings = cross * scale @ vectors
    inverses = 1 / (values + values.new_tensor(RIDGES)[:, None])  # (ridges, guide bands)
    left = covariance.diagonal()[:size] - (inverses * (2 - values * inverses)) @ loadings.square().T  # (ridges, K)
    freedom = samples - 1 - FREEDOM_COST * inverses @ values[:, None]
    best = torch.where(freedom > 0, left / freedom.square(), torch.inf).argmin(0) if (freedom > 0).any() else -1
    gain = loadings * inverses[best] @ vectors.T * scale
    leftover = torch.cat([identity_like(gain, size), -gain], 1)
    return gain, leftover @ covariance @ leftover.T


def smooth(image: Tensor, taps: Tensor, periodic: bool) -> Tensor:
    """Convolution with `taps` along rows and along columns."""
    padding = "circular" if periodic else "reflect"
    return Blur(taps[:, None], padding)(Blur(taps[None], padding)(image))
