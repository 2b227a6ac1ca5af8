"""Sharp bands that are no mix of the coarse ones, as channels of the scene in their own right.

The coarse data become [Y; D Z], and the sharp sensor selects its own channels. The prior, which is fitted to all the
channels together, then says how the sharp detail carries over.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import identity_like
from ..core.tags import Stored
from ..estimation.noise import passed_noise
from ..observations.images import Observation, Observations, comparable_pixels
from ..observations.nodata import bridge_bands, compact, fill_nodata
from ..operators.spectral import mix
from .regridding import guide_gain


@dataclass(frozen=True)
class Channels(Stored, tag="own channels"):
    """For each image, the bands that get a channel, and the noise variances of all its bands."""

    own: tuple[Tensor, ...]
    noise_variance: tuple[Tensor, ...]

    @property
    def count(self) -> int:
        return sum(int(own.sum()) for own in self.own)


def stacked(observations: Observations, channels: Channels, low: Tensor) -> Observations:
    """The observations of the scene with its further channels. `low` is D Z of the sharpest image."""
    coarse, bands = observations.coarse, observations.shape[0]
    index = {id(item): number for number, item in enumerate(observations)}
    total, start = bands + channels.count, bands
    items, images = list(observations.items), [coarse.image]
    noise, valid = [channels.noise_variance[observations.coarse_index]], [coarse.valid.expand_as(coarse.image)]
    covered = coarse.has_data & coarse.complete if coarse.complete.any() else coarse.has_data
    for other in observations.others:
        own, variance = channels.own[index[id(other)]], channels.noise_variance[index[id(other)]]
        response = F.pad(other.respond(identity_like(variance, bands)) * ~own[:, None], (0, total - bands))
        response[own, start : start + int(own.sum())] = identity_like(variance, int(own.sum()))
        items[index[id(other)]], start = (
            replace(other, response=response, noise_variance=variance, noise_is_fitted=other.noise_variance is None),
            start + int(own.sum()),
        )
        if own.any():
            images.append((low if other is observations.others[0] else on_coarse_grid(observations, other))[own])
            noise.append(variance[own] * passed_noise(coarse, other).detach())
            valid.append(other.valid_bands[own, None, None] & covered)
    extra = identity_like(noise[0], total - bands)
    joint = None if coarse.response is None else torch.block_diag(coarse.response, extra)
    whole = Observation(torch.cat(images), compact(torch.cat(valid)), joint, coarse.spatial, None, torch.cat(noise))
    fitted = coarse.noise_variance is None
    items[observations.coarse_index] = replace(whole, unmatched=coarse.unmatched, noise_is_fitted=fitted)
    return replace(observations, items=tuple(items), shape=(total, *observations.size), own_channels=total - bands)


def predicted(observations: Observations, other: Observation) -> Tensor:
    """R Y: the `other` image's bands on the coarse grid, as far as the coarse image and the response tell."""
    coarse = observations.coarse
    spectra = observations.lift_image(
        bridge_bands(coarse.image, coarse.valid_bands)
    )  # a response may weigh a dead band
    return spectra if other.response is None else mix(other.response, spectra)


def on_coarse_grid(observations: Observations, other: Observation) -> Tensor:
    """D Z. Where Z has no data, R Y stands in, with their difference carried on from around."""
    coarse, sharp, start = observations.coarse, observations.others[0], None
    if other.ratio > sharp.ratio == 1:
        low = other.spatial(sharp.image)
        gain = guide_gain(other.image, low, comparable_pixels(other, sharp))
        start = mix(gain, sharp.image) + other.spatial.interpolate(other.image - mix(gain, low))
    degraded = coarse.spatial(other.spatial.back_project(other.image, start))
    if not other.has_holes:
        return degraded
    stand_in = predicted(observations, other)
    valid = coarse.spatial(other.spatial.interpolate((~other.valid).to(degraded)).abs()).abs() < 0.02
    return stand_in + fill_nodata(degraded - stand_in, valid)
