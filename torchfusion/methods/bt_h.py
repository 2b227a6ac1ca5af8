"""BT-H: Lolli et al. (2017), "Haze correction for contrast-based multispectral pansharpening"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import quotient
from ..core.tags import Stored
from ..operators.filters import blur
from ..operators.spectral import mix
from .guide import quantile
from .injection import Injection, InjectionImages, intensity_weights

HAZE_SHARES = (0.95, 0.45, 0.40, 0.05)  # the toolbox's, of the first percentile of blue, green, red and near infrared
LOW_PASS = 0.494  # coarse pixels: the deviation of the toolbox's Gaussian, which has a gain of 0.3 at Nyquist


@dataclass(frozen=True)
class HazeModel(Stored, tag="haze model"):
    partners: Tensor  # (bands,): which sharp band is each band's P
    haze: Tensor  # L, (bands, 1, 1)
    weights: Tensor  # w, (sharp bands, bands)
    gains: Tensor  # with `offsets`, (sharp bands,): from P to P'
    offsets: Tensor


@dataclass(frozen=True)
class BTH(Injection[HazeModel]):
    """The Brovey transform less the haze L:  F_b = L_b + (M~_b - L_b) P' / I,  with I = sum_b w_b (M~_b - L_b).

    w is the regression of the low-passed P on M~, and P' is P scaled so that its low-pass has I's mean and deviation.

    As in the toolbox, the haze is each band's minimum. Four bands with one P are taken as blue, green, red and near
    infrared, and get 0.95, 0.45, 0.40 and 0.05 of their first percentiles. As there, pixels go wild where I comes near
    zero, which it can with many bands.
    """

    def coefficients(self, images: InjectionImages) -> HazeModel:
        bands, partners, others = images.expanded, images.partners(), images.observations.others
        if len(bands) == len(HAZE_SHARES) and len(images.sharp) == 1:
            haze = bands.new_tensor(HAZE_SHARES)[:, None, None] * quantile(bands, 0.01, images.valid)
        else:
            haze = quantile(bands, 0, images.valid)
        low = blur(images.sharp, LOW_PASS * images.observations.coarse.ratio)
        # The regression has no intercept, so it needs P as it was given, with its sensor's offset.
        offsets = [item.image[:, 0, 0] * 0 if item.offset is None else item.offset for item in others]
        given = low + torch.cat(offsets).to(low)[:, None, None]
        weights = intensity_weights(images.sharp_moments(bands, given).products, partners)
        moments = images.sharp_moments(mix(weights, bands - haze), low)
        gains, means = quotient(*moments.covariance.diagonal().sqrt().chunk(2)), moments.mean.chunk(2)
        return HazeModel(partners, haze, weights, gains, means[0] - gains * means[1])

    def inject(self, images: InjectionImages, fitted: HazeModel) -> Tensor:
        dehazed = images.expanded - fitted.haze
        intensity = mix(fitted.weights, dehazed)
        matched = mix(fitted.gains.diag(), images.sharp) + fitted.offsets.to(dehazed)[:, None, None]
        factor = torch.where(intensity > 0, matched / intensity, 1)
        return dehazed.clamp(min=0) * factor[fitted.partners] + fitted.haze
