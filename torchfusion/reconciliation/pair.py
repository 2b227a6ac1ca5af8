"""The likelihood of a real pair: Y = D X + grad(D X) . d + noise, and Z = S [X; X'] + o + noise.

d displaces the coarse pixels, o holds the outliers, and X' are the sharp bands' own channels. d and o are taken at
their posterior means, which leaves the paper's Gaussian likelihood for a scene with more channels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tags import Stored
from ..estimation.noise import FEW_BANDS, NOISE_FLOOR
from ..observations.images import Observation, Observations, comparable_pixels
from ..operators.degradation import Identity
from .channels import FEWEST_LINES, Channels, fit_channels, predicted, stacked, with_coarse_noise
from .coarse_errors import CoarseErrors
from .geometry import PairGeometry
from .outliers import Disagreement, lost_variance
from .regridding import filled_by_guide, with_one_blur
from .sharp_blur import SharpBlur


@dataclass(frozen=True)
class PairModel(Stored, tag="pair model"):
    """What holds for any part of the scene."""

    usual: Disagreement
    channels: Channels | None
    floor: Tensor | None  # (bands,): the least value of each band, or minus infinity
    errors: CoarseErrors | None = None


def reconciled(
    observations: Observations, model: PairModel | None, fitted: Sequence[bool]
) -> tuple[PairModel | None, Observations]:
    """The observations as the paper's likelihood takes them. With no `model`, one is fitted.

    `fitted` says of each image whether its response came from the images.
    """
    coarse, sharp = observations.coarse, observations.others[0]
    if coarse.ratio == 1 or sharp.ratio > 1 or any(item.black_box for item in observations):
        return model, observations
    if not (coarse.valid_bands.any() and sharp.valid_bands.any()):  # an image must be there to disagree
        return model, observations if model is None else _with_channels(observations, model)
    floor = _floor(observations) if model is None else model.floor
    geometry = PairGeometry(with_one_blur(_filled(coarse, sharp), sharp.image), sharp)
    placed, low = geometry.placed(SharpBlur.of(sharp.spatial.psf))
    observations = observations.with_item(coarse, placed)
    seen = torch.ones_like(low[0], dtype=torch.bool) if geometry.usable is None else geometry.usable
    if model is None and not seen.any():
        return None, observations
    expected = predicted(observations, sharp)
    with torch.no_grad():
        usual = Disagreement.of(low, expected, seen) if model is None else model.usual
        valid = sharp.valid_bands[:, None, None]
        outliers = usual.outliers(low * valid, expected * valid, seen)
    if outliers.any():
        observations = observations.with_item(sharp, _without(outliers, sharp, placed, expected + usual.level))
        observations = replace(observations, outlier_variance=lost_variance(observations, outliers))
    model = model or _fit(_far_from(outliers, observations), usual, fitted, floor)
    return model, _with_channels(observations, model)


def _filled(coarse: Observation, sharp: Observation) -> Observation:
    if coarse.valid is None:
        return coarse
    low, usable = coarse.spatial(sharp.image), comparable_pixels(coarse, sharp)
    return replace(coarse, image=filled_by_guide(coarse.image, coarse.valid, low, usable))


@torch.no_grad()
def _fit(observations: Observations, usual: Disagreement, fitted: Sequence[bool], floor: Tensor | None) -> PairModel:
    coarse, channels = observations.coarse, fit_channels(observations, fitted)
    model = PairModel(usual, channels, floor)
    if channels is None or not channels.count or coarse.noise_variance is not None or len(coarse.image) > FEW_BANDS:
        return model
    if min(coarse.image.shape[1:]) < FEWEST_LINES:
        return model
    observations = _unblurred(observations, model)
    errors, white = CoarseErrors.fit(coarse, observations.others[0])
    return replace(model, channels=with_coarse_noise(channels, observations, white), errors=errors)


@torch.no_grad()
def _floor(observations: Observations) -> Tensor | None:
    """A band that is positive throughout measures light, of which there is never less than none."""
    spectra = observations.lift_image(observations.coarse.image).flatten(1)
    least = spectra.amin(1)
    floor = least.minimum(NOISE_FLOOR * spectra.std(1, correction=0)).where(least > 0, -torch.inf)
    return floor if (least > 0).any() else None


def _without(outliers: Tensor, sharp: Observation, coarse: Observation, expected: Tensor) -> Observation:
    share = coarse.spatial.interpolate(outliers).clamp(0, 1)
    return replace(sharp, image=torch.lerp(sharp.image, coarse.spatial.back_project(expected), share))


def _far_from(outliers: Tensor, observations: Observations) -> Observations:
    """With nodata in the sharp image around them: their faint fringe would pass for noise everywhere."""
    if not outliers.any():
        return observations
    sharp, near = observations.others[0], F.max_pool2d(outliers, 3, 1, 1)
    clear = (observations.coarse.spatial.interpolate(near) < 0.1) & sharp.valid_bands[:, None, None]
    if clear.any(0).float().mean() < 0.5:
        return observations
    return observations.with_item(sharp, replace(sharp, valid=clear if sharp.valid is None else clear & sharp.valid))


def _unblurred(observations: Observations, model: PairModel) -> Observations:
    """If the sharp image has channels of its own, they lie on the scene's grid and are as sharp as the scene."""
    sharp = observations.others[0]
    if sharp.spatial.identity or model.channels is None or not model.channels.own[observations.roles.sharp].any():
        return observations
    channel = replace(
        sharp,
        image=SharpBlur.of(sharp.spatial.psf).undone(sharp.image),
        spatial=Identity(observations.size, sharp.image.device),
    )
    return observations.with_item(sharp, channel)


def _with_channels(observations: Observations, model: PairModel) -> Observations:
    observations = replace(_unblurred(observations, model), floor=model.floor)
    if model.errors is not None:
        coarse = observations.coarse
        observations = observations.with_item(coarse, model.errors.removed(coarse, observations.others[0]))
    return observations if model.channels is None else stacked(observations, model.channels)
