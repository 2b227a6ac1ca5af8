"""The noise of a real pair's sharp image: the lesser of two bounds."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.spectra import noise_floor
from ..observations.images import Observation
from ..operators.filters import blur
from ..operators.spectral import mix
from .canonical import regression
from .filled import Filled
from .geometry import GeometryFit

ACTIVITY_SCALES = 1.2, 1.5  # pixels: detail coarser than the noise's, so that the noise does not choose its own pixels
STRATA, FLAT_SHARE = 6, 0.3  # noise may grow with the signal, so each range of brightness gives its flattest pixels
OVERLAP = 4  # neighbouring values of the finest detail that count as one
# The flattest tenth of the 8 x 8 blocks of white noise has this share of its variance.
BLOCK, FLATTEST, FLAT_VARIANCE = 8, 0.1, 0.68
MOST_PIXELS = 2**16


def most_noise(observation: Observation) -> Tensor:
    """Per band, the variance of the diagonal differences where the image is flattest: a bound on white noise."""
    squares = (observation.image.diff(dim=1).diff(dim=2) / 2).square()
    known = (squares > 0) & observation.valid.expand_as(observation.image)[:, 1:, 1:]
    if not squares.numel():
        return observation.noise_floor
    total, share = (F.avg_pool2d(each, BLOCK, ceil_mode=True) for each in (squares * known, known.to(squares)))
    flat = (total / share).where(share > 0.5, torch.nan).flatten(1).double().nanquantile(FLATTEST, 1)
    return (flat / FLAT_VARIANCE).nan_to_num().maximum(observation.noise_floor)


def flat_region_noise(sharp: Filled) -> Tensor:
    """Per band, the mean square of the finest detail where the coarser detail is least."""
    image, floor = sharp.image.detach(), noise_floor(sharp.image.detach())
    if min(image.shape[1:]) < 3:
        return floor
    finest, level = image.diff(2, dim=1).diff(2, dim=2) / 6, blur(image, ACTIVITY_SCALES[0])  # of unit gain
    activity = blur((level - blur(level, ACTIVITY_SCALES[1])).square(), ACTIVITY_SCALES[1])
    activity = (activity / (activity.mean((1, 2), keepdim=True) + 1e-30)).sum(0)
    # Saturated and filled areas show no noise.
    varies = F.avg_pool2d(sharp.valid[None].to(image), 3, 1)[0] * finest.ne(0).any(0) == 1
    pixels = varies.flatten().nonzero()[:, 0]
    if len(pixels) < STRATA:
        return floor
    pixels = pixels[:: 1 + len(pixels) // MOST_PIXELS]
    brightness, activity = (each[1:-1, 1:-1].flatten() for each in (level.mean(0), activity))
    strata = pixels[brightness[pixels].argsort()].chunk(STRATA)
    flats = [each[activity[each] <= activity[each].quantile(FLAT_SHARE)] for each in strata]
    finest, sizes = finest.flatten(1)[:, torch.cat(flats)].double(), [len(each) for each in flats]
    if (count := sum(sizes) / OVERLAP) >= 2 * len(image):  # texture shows in the other bands too
        precision = torch.linalg.inv(finest @ finest.T / sum(sizes) + floor.diag())
        finest = precision @ finest / precision.diagonal()[:, None] * (count / (count - len(image) + 1)) ** 0.5
    variances = torch.stack([each.square().mean(1) for each in finest.split(sizes, 1)], 1)
    levels = level[:, 1:-1, 1:-1].flatten(1)
    signal = torch.stack([levels[:, each].mean(1) for each in flats], 1).double().clamp(min=1e-100).square()
    # Noise grows no faster than the signal. What does is texture: bright things are often small, and nowhere flat.
    return variances.minimum(signal * (variances / signal)[:, : STRATA // 2].amax(1, keepdim=True)).mean(1) + floor


def sharp_noise(
    flat: Tensor, degraded: Tensor, coarse: Tensor, variances: Tensor, fit: GeometryFit, weights: Tensor
) -> Tensor:
    """The `flat` regions' bound or, if less, the noise that would be all that `coarse` leaves of `degraded`."""
    gain, valid = regression(fit.whitened(degraded), fit.whitened(coarse), weights), fit.images.valid
    left, passed, grid = fit.images.bridged(degraded - mix(gain, coarse)), fit.spectra[1], fit.images.grid
    levels = grid.fit(grid.power(left), fit.spectra) / valid.double().mean()
    levels[:, 0] = (levels[:, 0] - gain.square() @ variances.double()).clamp(min=0)  # so much is the coarse image's
    bound = (levels @ (fit.spectra / passed).flatten(1)).amin(1)  # each frequency gives one
    # With as many channels as degrees of freedom left, the regression explains the noise too, and bounds nothing.
    overfit = len(coarse) / max(int(valid.sum()) - len(coarse), 1)
    return flat.minimum(bound * (1 + overfit) + flat * overfit**2)
