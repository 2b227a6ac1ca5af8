"""The noise of a batch, much as in `estimation/noise.py`, but with no branch on a value."""

import torch
from torch import Tensor

from ..core.spectra import NOISE_FLOOR
from ..core.transforms import Basis
from ..estimation.noise import FEW_BANDS
from ..kriging.statistics import ridged_inverse

RESOLUTION = 1e-6  # of the scene's largest value
BLIND = 1e-10  # the least squared response, so that a sharp band which sees nothing has a noise too
PIXELS_PER_BAND = 4  # in the regression of a band on the others; with fewer, only its neighbours are used


def noise_deviations(coarse: Tensor, sharp: Tensor, response: Tensor, sampling: Basis) -> tuple[Tensor, Tensor]:
    """(scenes, bands) for each image. D Z - R Y holds nothing but noise, so it bounds one's and gives the other's."""
    scale = coarse.detach().abs().amax((1, 2, 3), keepdim=True)  # it only keeps the squares in range
    scale = scale.where(scale > 0, 1)
    coarse, sharp, squares = coarse / scale, sharp / scale, response.square().T + BLIND
    degraded, spectra = _centred(sampling.analyse(sharp)), _centred(coarse)
    floor, chance = NOISE_FLOOR**2 * spectra.square().mean(2) + RESOLUTION**2, (2 / spectra.shape[2]) ** 0.5
    apart, variance = (degraded - response @ spectra).square().mean(2), _unexplained(coarse, floor)
    if coarse.shape[1] <= FEW_BANDS:
        variance = variance * ((1 + chance) * apart / (variance @ squares)).amin(1, keepdim=True).clamp(max=1)
    variance = variance.maximum(floor)

    from_coarse, passed = variance @ squares, torch.mul(*(matrix.square().sum(3).mean(2) for matrix in sampling))
    of_sharp = (apart - from_coarse).maximum(chance * from_coarse) / passed
    of_sharp = of_sharp.minimum(_unexplained(sharp, floor @ squares))
    return scale[..., 0, 0] * variance.sqrt(), scale[..., 0, 0] * of_sharp.sqrt()


def _unexplained(image: Tensor, floor: Tensor) -> Tensor:
    """The variance that the other bands do not explain, less the noise that they bring into the regression.

    Given pixels to spare, it is that of the finest detail: the same noise, with far less signal.
    """
    finest, bands = image.diff(dim=2).diff(dim=3).flatten(2) / 2, image.shape[1]
    values = finest if finest.shape[2] >= PIXELS_PER_BAND * bands else _centred(image)
    groups = min(-(-PIXELS_PER_BAND * bands // values.shape[2]), -(-bands // 2))
    group = torch.arange(bands, device=image.device) * groups // bands
    covariance = values @ values.mT * (group[:, None] == group) / max(values.shape[2] - bands / groups, 1)
    precision = ridged_inverse(covariance, floor)
    variance = precision.diagonal(0, 1, 2).reciprocal()
    return variance * variance / ((precision * variance[..., None]).square() @ variance[..., None])[..., 0]


def _centred(image: Tensor) -> Tensor:
    return (image - image.mean((2, 3), keepdim=True)).flatten(2)
