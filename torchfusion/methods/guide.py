"""What the baselines share: the sharp images as a guide, a smoothing filter, and quantiles."""

import torch
from torch import Tensor

from ..observations.images import Observations
from ..operators.blur import Blur

CUBIC_SPLINE = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)


def guide_image(observations: Observations, dtype: torch.dtype) -> Tensor:
    """x: the bands of the other images, on the scene's grid. No spectral response is involved."""
    return torch.cat([other.spatial.interpolate(other.image.to(dtype)) for other in observations.others])


def smooth(image: Tensor, taps: Tensor, periodic: bool) -> Tensor:
    """Convolution with `taps` along rows and along columns."""
    padding = "circular" if periodic else "reflect"
    return Blur(taps[:, None], padding)(Blur(taps[None], padding)(image))


def quantile(image: Tensor, share: float, valid: Tensor) -> Tensor:
    """(bands, 1, 1): of each band, within the `valid` mask if any. `torch.quantile` refuses large images."""
    pixels = image[:, valid] if valid.any() else image.flatten(1)
    return pixels.kthvalue(max(round(share * pixels.shape[1]), 1)).values[:, None, None]
