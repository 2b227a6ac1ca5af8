"""Whether the images bear out their sensors, and the warnings for when they do not.

Under the paper's likelihood, D Z - R Y holds nothing but noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import quotient
from ..core.notices import warn
from ..estimation.noise import CERTAINTY
from ..estimation.regression import with_jitter
from ..estimation.spectral_model import fit_spectral_model
from ..observations.images import Observations, comparable_pixels
from ..operators.filters import detail, smooth, sum_of_neighbours
from ..operators.psf import PSF
from ..operators.spectral import mix
from .channels import predicted
from .geometry import LEAST_AGREEMENT, Geometry, GeometryFit
from .kernel import USUAL_SIGMA
from .noise import most_noise
from .outliers import HotPixels
from .regridding import guide_gain
from .search import HIGH_PASS
from .sharp_psf import EXACT, undone

# Times the most noise that the sharp image can hold: pairs that differ by noise alone stay below the first, and at the
# second its detail is as good as lost.
EXCESS, GROSS_EXCESS = 2.0, 30.0
UNEVENNESS = 1.2  # beyond chance, of noise between the whole image and a part of it
EXACT_SHARE = 3e-4  # of the sharp image's detail: less is no disagreement. Real pairs have 30 times that, or more.
FITTED_SHARE = 0.01  # the same: the most noise under which a fitted response is as good as a given one
WRONG_VARIANCE = 0.1  # as a share of the given blur's: 5% of its width
SOFT = 1.0  # pixels of Gaussian blur, which leave 1% of the contrast at Nyquist
ENOUGH_TRUST = 0.8  # the share of the sharp detail that is lent, below which the loss shows
FEWEST_LINES = 8  # a smaller image has too little detail to tell by


@torch.no_grad()
def differ_by_noise_alone(observations: Observations) -> bool:
    """Noise is no more than an image can hold, no more at edges or the border, and no smoother than the blur."""
    coarse, sharp = observations.coarse, observations.others[0]
    unknown = tuple(item if item is coarse else replace(item, noise_variance=None) for item in observations)
    variances = fit_spectral_model(replace(observations, items=unknown)).noise_variance
    for item, variance in zip(observations, variances, strict=True):
        if item is coarse:
            continue
        most = most_noise(item) if item.noise_variance is None else item.noise_variance.maximum(item.noise_floor)
        if (variance > EXCESS * most)[item.valid_bands].any():
            return False
    valid, low = comparable_pixels(coarse, sharp), coarse.spatial(sharp.image)[sharp.valid_bands]
    fitted = sharp.offset is not None and bool(sharp.offset.any())
    if not (valid.any() and sharp.spatial.identity):  # a fitted blur is known too roughly to be undone in full
        return not fitted
    residual = coarse.image - mix(guide_gain(coarse.image, low, valid), low)
    if HotPixels.fit(residual, low, valid).share(residual, low, valid).max() > 0.5:  # the response may miss them
        return False
    error, edges = low - predicted(observations, sharp)[sharp.valid_bands], detail(low, valid, 1).square()
    contrast = smooth(edges.sum(0))
    inner = _inner(valid)
    inner = inner if inner.sum() >= FEWEST_LINES**2 else valid
    flat = error[:, inner & (contrast <= contrast[inner].median())].square().mean(1)
    finest = detail(error, valid, 1)[:, valid].square().mean(1) / _finest_share(coarse.spatial.psf)
    allowed = (UNEVENNESS + CERTAINTY * math.sqrt(2 / int(valid.sum()))) * flat.minimum(finest)
    signal = edges[:, valid].mean(1)
    if fitted:  # heavy noise biases the fit of a response
        allowed = allowed.minimum(FITTED_SHARE * signal)
    return bool((error[:, valid].square().mean(1) <= allowed + EXACT_SHARE * signal).all())


def warn_of_mismatch(names: str, match: Geometry | GeometryFit | None, pixels: int) -> None:
    """`match` is None if there was too little to compare."""
    if match is None or (match.trust < ENOUGH_TRUST and match.agreement >= LEAST_AGREEMENT):
        warn(
            f"{names} share {pixels} coarse pixels with data, too few to relate them beyond chance, so the result "
            "fades towards interpolation. Use a larger area, or give sensors that fit the images."
        )
    elif match.agreement < LEAST_AGREEMENT:
        warn(
            f"{names} do not look like the same place: no match was found in {pixels} coarse pixels, and one explains "
            f"{max(match.agreement, 0):.0%} of the other's detail. So that detail is doubtful, and fades towards "
            "interpolation. Check that they overlap, and are registered to within 8 coarse pixels; or use a "
            "larger area."
        )


@torch.no_grad()
def warn_of_wrong_blur(observations: Observations, sharp_is_given: bool) -> None:
    """To first order, a blur whose variance is short by v leaves R Y = D (Z + v laplacian(Z) / 2).

    Noise in Z makes a regression find too wide a blur, and noise in Y too narrow a one if Y is the instrument. So the
    truth lies between those two estimates, and both have to contradict the given blur.
    """
    coarse, sharp = observations.coarse, observations.others[0]
    if sharp.ratio > 1 or coarse.approximate or sharp.approximate or min(coarse.image.shape[1:]) < FEWEST_LINES:
        return
    image = undone(sharp.image, sharp.spatial.psf, EXACT) if sharp_is_given else sharp.image
    expected = predicted(observations, sharp)
    scale = sharp.valid_bands / (expected.std((1, 2)) + 1e-30)
    image, expected = (torch.tensordot(scale, each, 1) for each in (image, expected))
    inner = _inner(comparable_pixels(coarse, sharp))
    # With the gradient, so that a shift does not pass for a blur.
    ours = coarse.spatial(torch.stack([image, _laplacian(image), *torch.gradient(image)]))
    terms = torch.cat([ours, expected[None], _laplacian(expected)[None]])
    terms = detail(terms, inner, HIGH_PASS)[:, inner].double()
    if terms.shape[1] < FEWEST_LINES**2 / 2:
        return
    covariance, estimates = with_jitter(terms.cov()), []
    for instruments in ([0, 1, 2, 3], [4, 5, 2, 3]):
        inverse = torch.linalg.inv_ex(covariance[instruments, :4]).inverse
        weights = inverse @ covariance[instruments, 4]
        left = covariance[4, 4] - 2 * weights @ covariance[:4, 4] + weights @ covariance[:4, :4] @ weights
        spread = left.abs() * (inverse[1] @ covariance[instruments][:, instruments] @ inverse[1]) / terms.shape[1]
        estimates.append((2 * torch.stack([weights[1], CERTAINTY * spread.sqrt()]) / weights[0].abs()).tolist())
    margin = WRONG_VARIANCE * max(float(coarse.spatial.psf.variance(0)), (0.4 * coarse.ratio) ** 2, 1)
    for side, word in ((1, "wider"), (-1, "narrower")):
        if all(side * change - doubt > margin for change, doubt in estimates):
            warn(
                f"the images contradict the blur given for images[{observations.coarse_index}]: beside "
                f"images[{observations.roles.sharp}], its blur is {word}. Unless that is the sharp image's own doing, "
                "pass refine=True (--refine) to correct it or, in a comparison, blind=True (--blind)."
            )


@torch.no_grad()
def warn_of_soft_image(observations: Observations, coarse_is_given: bool) -> None:
    """What neither image resolves is in no error bar. Two witnesses must agree that the sharp one is blurred.

    The pair shows how the two blurs differ, and the coarse one is given or taken to be a usual one. And a Gaussian
    blur of variance v leaves a natural scene's gradient v times the energy of its Laplacian.
    """
    coarse, sharp = observations.coarse, observations.others[0]
    if sharp.ratio > 1 or coarse.approximate or min(coarse.image.shape[1:]) < FEWEST_LINES:
        return
    wide, narrow = (float(item.spatial.psf.variance(0) + item.spatial.psf.variance(1)) / 2 for item in (coarse, sharp))
    by_pair = narrow + (0 if coarse_is_given else (USUAL_SIGMA * coarse.ratio) ** 2 - wide)
    if by_pair <= SOFT**2:
        return
    image = sharp.image.double()
    curvature = _laplacian(image)[:, 1:-1, 1:-1].square().mean()
    by_itself = float(quotient(image.diff(dim=1).square().mean() + image.diff(dim=2).square().mean(), curvature))
    if (sigma := min(by_pair, by_itself) ** 0.5) > SOFT:
        warn(
            f"images[{observations.roles.sharp}] is soft: it looks blurred by about {sigma:.1f} of its pixels. The "
            "result is no sharper, and its error bars leave out the detail that this blur took. If the image was "
            "enlarged, give it at its own resolution."
        )


@torch.no_grad()
def warn_of_discrepancy(observations: Observations, noise_variance: Sequence[Tensor]) -> None:
    """Say so if a sharp image passed for far noisier than it can be, since its detail was then thrown away."""
    if min(observations.size) < FEWEST_LINES:
        return
    for index, (item, variance) in enumerate(zip(observations, noise_variance, strict=True)):
        if item is observations.coarse or item.ratio > 1 or item.noise_variance is not None:
            continue
        if (variance > GROSS_EXCESS * most_noise(item))[item.valid_bands].any():
            warn(
                f"images[{index}] disagrees with images[{observations.coarse_index}] by far more than noise can, so "
                "its detail is mostly ignored. Check the sensors; if they or the units are off, pass refine=True, "
                "and for a real pair, reconcile=True.",
            )


def _inner(valid: Tensor) -> Tensor:
    """Without the pixels that see past the border."""
    inner = torch.zeros_like(valid)
    inner[2:-2, 2:-2] = valid[2:-2, 2:-2]
    return inner


def _laplacian(image: Tensor) -> Tensor:
    return sum_of_neighbours(image) - 4 * image


def _finest_share(psf: PSF) -> Tensor:
    """The share of white noise, once through the `psf`, that is left after taking off each pixel's neighbours' mean."""
    step = psf.ratio
    taps = F.pad(psf.taps, (step,) * 4)
    neighbours = sum(taps.roll(side * step, axis) for side in (1, -1) for axis in (0, 1))
    return (taps - neighbours / 4).square().sum() / psf.noise_gain
