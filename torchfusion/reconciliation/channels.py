"""Sharp bands that are no mix of the coarse ones, as channels of the scene in their own right.

The coarse data become [Y; D Z], and the sharp sensor selects its own channels. The prior, which is fitted to all the
channels together, then says how the sharp detail carries over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import identity_like
from ..core.notices import warn
from ..core.tags import Stored
from ..estimation.noise import coarse_noise, noise_floor, passed_noise
from ..estimation.spectral_model import fit_spectral_model
from ..observations.images import Observation, Observations, comparable_pixels
from ..observations.nodata import bridge_bands, fill_nodata
from ..operators.spectral import mix
from .regridding import guide_gain

EXCESS = 2.0  # times the most noise that an image can hold; pairs that differ by noise alone stayed below it
EXACT = 0.03  # the same: real pairs were above 0.15, and noise-free simulations far below
GROSS_EXCESS, FEWEST_LINES = 30.0, 8  # for a warning; a smaller image has too little detail to tell by
# The calmest tenth of the 8 x 8 blocks of white noise has this share of its variance.
BLOCK, CALMEST, CALM_SHARE = 8, 0.1, 0.68


@dataclass(frozen=True)
class Channels(Stored, tag="own channels"):
    """For each image, the bands that get a channel, and the noise variances of all its bands."""

    own: tuple[Tensor, ...]
    noise_variance: tuple[Tensor, ...]

    @property
    def count(self) -> int:
        return sum(int(own.sum()) for own in self.own)


@torch.no_grad()
def fit_channels(observations: Observations, fitted: Sequence[bool]) -> Channels | None:
    """None if no band needs a channel and there are no outliers.

    `fitted` says of each image whether its response came from the images. A given response is knowledge, and is
    kept unless the images disagree by more than noise can. A fitted one is only a regression, and is kept
    where it is as good as exact.
    """
    coarse, variances = observations.coarse, []
    own: list[Tensor] = []
    unknown = tuple(item if item is coarse else replace(item, noise_variance=None) for item in observations)
    apparent = fit_spectral_model(replace(observations, items=unknown)).noise_variance
    for item, variance, regressed in zip(observations, apparent, fitted, strict=True):
        if item is coarse:
            own.append(torch.zeros_like(item.valid_bands))
            variances.append(variance)
            continue
        most = most_noise(item) if item.noise_variance is None else item.noise_variance.maximum(noise_floor(item))
        needed = _unmixed_variance(observations, item) > EXACT * most if regressed else variance > EXCESS * most
        own.append(needed & item.valid_bands & (item.ratio <= coarse.ratio))
        variances.append(variance.where(~own[-1], most.minimum(variance)) if item.noise_variance is None else most)
    channels = Channels(tuple(own), tuple(variances))
    return channels if channels.count or observations.outlier_variance is not None else None


def _unmixed_variance(observations: Observations, other: Observation) -> Tensor:
    """The white noise in the `other` image that would account for all of D Z - R Y."""
    coarse = observations.coarse
    error = _on_coarse_grid(observations, other) - predicted(observations, other)
    usable = comparable_pixels(coarse, other)
    error = error.flatten(1) if usable is None else error[:, usable]
    return error.double().square().mean(1) / passed_noise(coarse, other)


def with_coarse_noise(channels: Channels, observations: Observations, white: Tensor) -> Channels:
    """With few bands, the noise is told from the scene by being `white`: the rest has passed through the blur."""
    variances, most = list(channels.noise_variance), coarse_noise(observations, bounded=False).detach()
    variances[observations.coarse_index] = white.nan_to_num().minimum(most).maximum(noise_floor(observations.coarse))
    return replace(channels, noise_variance=tuple(variance.detach() for variance in variances))


def stacked(observations: Observations, channels: Channels) -> Observations:
    """The observations of the scene with its further channels."""
    coarse, bands = observations.coarse, observations.shape[0]
    index = {id(item): number for number, item in enumerate(observations)}
    total, start = bands + channels.count, bands
    items, images = list(observations.items), [coarse.image]
    noise, valid_bands = [channels.noise_variance[observations.coarse_index]], [coarse.valid_bands]
    for other in observations.others:
        own, variance = channels.own[index[id(other)]], channels.noise_variance[index[id(other)]]
        response = F.pad(other.respond(identity_like(variance, bands)) * ~own[:, None], (0, total - bands))
        response[own, start : start + int(own.sum())] = identity_like(variance, int(own.sum()))
        items[index[id(other)]], start = (
            replace(other, response=response, noise_variance=variance),
            start + int(own.sum()),
        )
        if own.any():
            images.append(_on_coarse_grid(observations, other)[own])
            noise.append(variance[own] * passed_noise(coarse, other).detach())
            valid_bands.append(other.valid_bands[own] & coarse.valid_bands.any())
    extra = identity_like(noise[0], total - bands)
    valid = coarse.valid
    if valid is not None:
        assert coarse.complete is not None
        valid = torch.cat([valid, torch.cat(valid_bands)[len(valid) :][:, None, None] & coarse.complete])
    joint = None if coarse.response is None else torch.block_diag(coarse.response, extra)
    items[observations.coarse_index] = Observation(
        torch.cat(images), valid, torch.cat(valid_bands), joint, coarse.spatial, None, torch.cat(noise)
    )
    return replace(observations, items=tuple(items), shape=(total, *observations.size), hidden=total - bands)


def predicted(observations: Observations, other: Observation) -> Tensor:
    """R Y: the `other` image's bands on the coarse grid, as far as the coarse image and the response tell."""
    coarse = observations.coarse
    spectra = observations.lift_image(
        bridge_bands(coarse.image, coarse.valid_bands)
    )  # a response may weigh a dead band
    return spectra if other.response is None else mix(other.response, spectra)


def _on_coarse_grid(observations: Observations, other: Observation) -> Tensor:
    """D Z. Where Z has no data, R Y stands in, with their difference carried on from around."""
    coarse, sharp, start = observations.coarse, observations.others[0], None
    if other.ratio > sharp.ratio == 1:
        low = other.spatial(sharp.image)
        gain = guide_gain(other.image, low, comparable_pixels(other, sharp))
        start = mix(gain, sharp.image) + other.spatial.interpolate(other.image - mix(gain, low))
    seen = coarse.spatial(other.spatial.back_project(other.image, start))
    if other.valid is None:
        return seen
    stand_in = predicted(observations, other)
    clear = coarse.spatial(other.spatial.interpolate((~other.valid).to(seen)).abs()).abs() < 0.02
    return stand_in + fill_nodata(seen - stand_in, clear)


def most_noise(observation: Observation) -> Tensor:
    """Per band, the variance of the diagonal differences where the image is calmest: a bound on white noise."""
    squares = (observation.image.diff(dim=1).diff(dim=2) / 2).square()
    known = squares > 0 if observation.valid is None else (squares > 0) & observation.valid[:, 1:, 1:]
    if not squares.numel():
        return noise_floor(observation)
    total, share = (F.avg_pool2d(each, BLOCK, ceil_mode=True) for each in (squares * known, known.to(squares)))
    calm = (total / share).where(share > 0.5, torch.nan).flatten(1).double().nanquantile(CALMEST, 1)
    return (calm / CALM_SHARE).nan_to_num().maximum(noise_floor(observation))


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
                "its detail is mostly ignored. Check the sensors; if its units or response are off, pass refine=True, "
                "and for a real pair, reconcile=True.",
            )
