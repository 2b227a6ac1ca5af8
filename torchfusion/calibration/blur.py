"""The blur between two images, found without knowing how their bands relate.

The right blur makes the degraded sharp image the best linear predictor of the coarse one. The cost is Wilks' lambda,
`log det(covariance left after regression) - log det(covariance)`: unlike a plain residual, it does not reward
a blur for merely flattening the image.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimation.regression import (
    JITTER,
    agreement,
    centred,
    components,
    prediction_errors,
    robust_weights,
    squared_distance,
    with_jitter,
)
from ..operators.blur import PADDINGS
from ..operators.filters import detail
from ..operators.psf import PSF
from ..operators.resize import Resize
from .profiles import USUAL_SPREAD, WindowCovariances, bell, best_profile
from .sample import PairSample, Profiles

FEWEST_PIXELS = 9
_SHARP_COMPONENTS, _COARSE_COMPONENTS = 5, 24  # bounds on the work, which grows with their squares
_PIXELS_PER_COMPONENT = 5  # so that a regression on few pixels leaves a residual to go by
_DETAIL = 0.8  # share of the neighbours' mean removed: haze and shading differ between sensors, edges do not
_ENOUGH_INTERIOR = 24  # with fewer interior pixels, a wrong border harms less than leaving it out
_CLEARLY_BETTER = 0.3  # fall in the border's mean log residual that another padding must bring
_NO_SHIFT = 0.1  # sharp pixels; noise alone moved the centre by 0.05
_CONTRADICTS = 0.7  # share of a given blur's residual that a free fit must fall below
_ENOUGH_TO_CONTRADICT = 64  # pixels
_CLEAN = 0.98  # the agreement of a simulated pair
_AS_WELL = 1.01  # what a `Resize` may leave of a free fit's residual
_ROUNDS, _BELL_ROUNDS = 4, 2  # at most, and those of them that keep to truncated Gaussians
_SETTLED = 0.02  # of a profile's mass: after a round that moves less, only the weights go on


@dataclass(frozen=True)
class BlurFit:
    """What leads from a sample's sharp image to its coarse one."""

    sample: PairSample
    profiles: Profiles
    padding: str
    weights: Tensor  # (lines, lines): 0 at nodata, small for outliers and for a border that does not fit
    agreement: float = 1.0  # the share of one image's detail that the other explains, beyond chance
    resize: Resize | None = None  # the layer that the `profiles` are those of, if any

    @property
    def psf(self) -> PSF:
        rows, columns = (int(axis.taps[0]) for axis in self.sample.axes)
        return PSF(torch.outer(*self.profiles), (rows, columns), self.sample.ratio)

    def degrade(self, image: Tensor) -> Tensor:
        return self.sample.degrade(image, self.profiles, self.padding)


def fit_blur(sample: PairSample, given: PSF | None = None) -> BlurFit:
    """The blur that fits best. A `given` one is kept unless the images clearly contradict it."""
    profiles = _usual_profiles(sample, (0.0, 0.0)) if given is None else _profiles_of(sample, given)
    seen = sample.seen(profiles, "reflect")
    if seen.sum() < FEWEST_PIXELS or not sample.varies:
        return BlurFit(sample, profiles, "reflect", seen.double())
    pair = _Pair.reduce(sample, seen)
    start = _ordinary(pair, profiles, _trusted(sample, profiles, seen)).double()
    if given is None:
        fit = _search(pair, start)
        return _without_needless_blur(pair, fit) if sample.ratio == 1 else _as_resize(pair, fit)
    kept = _conclude(pair, profiles, start)
    if seen.sum() < _ENOUGH_TO_CONTRADICT:
        return kept
    fit = _search(pair, start)
    return fit if 1 - fit.agreement < _CONTRADICTS * (1 - kept.agreement) and not _averages_noise(fit, kept) else kept


def _search(pair: _Pair, weights: Tensor) -> BlurFit:
    """Alternate between the border, the pixels' weights, and the two axes' profiles."""
    sample, profiles, settled = pair.sample, _register(pair, weights), False
    for step in range(_ROUNDS):
        padding, weights = _border_and_weights(pair, profiles, weights)
        if settled:
            continue
        before, free = profiles, step >= _BELL_ROUNDS
        for axis in (0, 1):
            moments = pair.moments(axis, profiles, padding, weights)
            found = best_profile(moments, sample.axes[axis], sample.ratio, profiles[axis], free=free)
            profiles = (profiles[0], found) if axis else (found, profiles[1])
        settled = free and all((new - old).abs().sum() < _SETTLED for new, old in zip(profiles, before, strict=True))
    return _conclude(pair, profiles, weights)


def _profiles_of(sample: PairSample, psf: PSF) -> Profiles:
    """The PSF's nearest separable form, on the sample's taps."""
    rows, columns = (
        (axis.taps[:, None] == start + torch.arange(len(line), device=line.device)).to(line) @ line
        for axis, start, line in zip(sample.axes, psf.start, psf.factors(), strict=True)
    )
    return rows / rows.sum(), columns / columns.sum()


def _as_resize(pair: _Pair, fit: BlurFit) -> BlurFit:
    """`Resize` has no number to fit and a border of its own, so it is preferred where it does as well."""
    sample, middle = pair.sample, (pair.sample.ratio - 1) / 2
    if any(abs(float(fit.psf.centre(axis)) - middle) > 2 * _NO_SHIFT for axis in (0, 1)):
        return fit
    for resize in (Resize(sample.ratio, mode) for mode in ("bicubic", "bilinear")):
        rows, columns = (resize.profile(axis.taps - middle) for axis in sample.axes)
        weights = fit.weights * _trusted(sample, (rows, columns), fit.weights > 0)
        own, free = (_agreement(pair, each, fit.padding, weights) for each in ((rows, columns), fit.profiles))
        if 1 - own < _AS_WELL * (1 - free) and free > _CLEAN and fit.padding in ("reflect", "replicate"):
            return BlurFit(sample, (rows, columns), fit.padding, weights, own, resize)
    return fit


def _without_needless_blur(pair: _Pair, fit: BlurFit) -> BlurFit:
    rows, columns = ((axis.taps == 0).double() for axis in pair.sample.axes)
    plain = _conclude(pair, (rows, columns), fit.weights)
    return plain if _averages_noise(fit, plain) else fit


def _averages_noise(fit: BlurFit, plain: BlurFit) -> bool:
    """A wider blur always fits a little better, by averaging noise. Is that all that `fit` does over `plain`?"""
    kernels = torch.stack([fit.psf.taps, plain.psf.taps])
    less, more = detail(kernels, torch.ones_like(kernels[0], dtype=torch.bool), 1.0).square().sum((1, 2)).tolist()
    shift = max(abs(float(fit.psf.centre(axis) - plain.psf.centre(axis))) for axis in (0, 1))
    return shift < _NO_SHIFT and less < more and 1 - fit.agreement >= less / more * (1 - plain.agreement)


def _conclude(pair: _Pair, profiles: Profiles, weights: Tensor) -> BlurFit:
    for _ in range(2):
        padding, weights = _border_and_weights(pair, profiles, weights)
    return BlurFit(pair.sample, profiles, padding, weights, _agreement(pair, profiles, padding, weights))


@dataclass(frozen=True)
class _Pair:
    """A sample, with both images reduced to their main components."""

    sample: PairSample
    coarse: Tensor
    sharp: Tensor

    @classmethod
    def reduce(cls, sample: PairSample, seen: Tensor) -> _Pair:
        affordable = max(1, int(seen.sum()) // _PIXELS_PER_COMPONENT)
        coarse = components(sample.coarse, seen, min(_COARSE_COMPONENTS, affordable))
        # Not centred, so that zero padding means the same for the components as for the bands.
        sharp = components(sample.sharp, sample.sharp_seen, min(_SHARP_COMPONENTS, affordable), keep_zero=True)
        return cls(sample, coarse, sharp)

    def moments(self, axis: int, profiles: Profiles, padding: str, weights: Tensor) -> WindowCovariances:
        return self.moments_of(self.sample.windows(self.sharp, axis, profiles, padding), weights)

    def moments_of(self, windows: Tensor, weights: Tensor) -> WindowCovariances:
        used = weights > 0
        coarse, sharp = (
            centred(detail(image, used, _DETAIL).flatten(-2), weights.flatten())
            for image in (self.coarse, windows.flatten(0, 1))
        )
        total, cross = sharp @ sharp.T, coarse @ sharp.T
        left = total - cross.T @ torch.linalg.solve(with_jitter(coarse @ coarse.T), cross)
        shape = windows.shape[:2] * 2
        return WindowCovariances(total.view(shape), left.view(shape), max(float(weights.sum()) - len(coarse), 1.0))


def _usual_profiles(sample: PairSample, shifts: tuple[float, float]) -> Profiles:
    rows, columns = (
        bell(axis.taps, axis.centre + shift * sample.ratio, USUAL_SPREAD * sample.ratio)
        for axis, shift in zip(sample.axes, shifts, strict=True)
    )
    return rows, columns


def _trusted(sample: PairSample, profiles: Profiles, seen: Tensor) -> Tensor:
    interior = seen & sample.interior(profiles)
    return interior if interior.sum() >= _ENOUGH_INTERIOR else seen


def _register(pair: _Pair, weights: Tensor) -> Profiles:
    """The usual blur at the best of a lattice of shifts, so that neither axis starts from a wrong place."""
    shifts = [0.0, -0.5, 0.5, -1.0, 1.0]  # coarse pixels
    down, across = zip(*(_usual_profiles(pair.sample, (shift, shift)) for shift in shifts), strict=True)
    rows, columns = (
        torch.stack([axis.matrix(profile, "reflect", length) for profile in profiles])
        for axis, profiles, length in zip(pair.sample.axes, (down, across), pair.sharp.shape[1:], strict=True)
    )
    degraded = torch.einsum("riy,byx,cjx->brcij", rows, pair.sharp, columns).flatten(1, 2)
    costs = pair.moments_of(degraded, weights).cost(torch.eye(len(shifts) ** 2, dtype=weights.dtype, device="cpu"))
    row, column = divmod(int(costs.argmin()), len(shifts))
    return down[row], across[column]


def _ordinary(pair: _Pair, profiles: Profiles, trusted: Tensor) -> Tensor:
    """The trusted pixels nearest the median of both images: a start that a cloud in one of them cannot bend."""
    if trusted.sum() < 4 * _ENOUGH_INTERIOR:
        return trusted
    leading = torch.cat([pair.coarse[-2:], pair.sample.degrade(pair.sharp[-2:], profiles, "reflect")])
    deviation = (leading - leading[:, trusted].median(1).values[:, None, None]).abs()
    distance = (deviation / (deviation[:, trusted].median(1).values[:, None, None] + JITTER)).amax(0)
    return trusted & (distance <= distance[trusted].quantile(0.75))


def _border_and_weights(pair: _Pair, profiles: Profiles, weights: Tensor) -> tuple[str, Tensor]:
    """Judge each padding, then each pixel, by a regression fitted to the interior."""
    sample = pair.sample
    seen = {padding: sample.seen(profiles, padding) for padding in PADDINGS}
    always = torch.stack(list(seen.values())).all(0)
    trusted, border = _trusted(sample, profiles, always), always & ~sample.interior(profiles)
    fitted = (weights * trusted).flatten()
    if fitted.count_nonzero() < FEWEST_PIXELS:
        return "reflect", weights
    degraded = {padding: sample.degrade(pair.sharp, profiles, padding) for padding in PADDINGS}
    errors = {name: prediction_errors(x.flatten(1), pair.coarse.flatten(1), fitted) for name, x in degraded.items()}
    smallest = min(errors.values(), key=lambda error: float(torch.linalg.slogdet(error * fitted @ error.T)[1]))
    squared_error = {name: squared_distance(error, smallest, fitted).view_as(weights) for name, error in errors.items()}
    scores = {name: float(squared_error[name][border].log1p().mean().nan_to_num()) for name in PADDINGS}
    padding = min(PADDINGS, key=lambda name: scores[name] + (name != "reflect") * _CLEARLY_BETTER)
    # Errors grow with contrast. Judged by a calm sea, all land would be an outlier, so the pixels that
    # have detail in both images set the scale.
    contrasts = (detail(image[-1], trusted, 1.0).abs() for image in (pair.coarse, degraded[padding]))
    importance = (torch.minimum(*contrasts) + JITTER) * trusted
    return padding, robust_weights(squared_error[padding], importance) * seen[padding]


def _agreement(pair: _Pair, profiles: Profiles, padding: str, weights: Tensor) -> float:
    images = pair.coarse, pair.sample.degrade(pair.sharp, profiles, padding)
    coarse, sharp = (detail(image, weights > 0, 1.0) for image in images)
    return agreement(coarse, sharp, weights)
