"""The one path from images to observations, which tensors, whole files and tiles all take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..core.grid import Grid
from ..core.notices import warn
from ..core.sharing import shared
from ..observations.images import Observations, observe
from ..observations.shapes import check_bands_first
from ..operators.chain import Chain
from ..operators.spectral import has_gains
from ..operators.warp import Warp
from ..pair.agreement import warn_of_mismatch, warn_of_soft_image, warn_of_wrong_blur
from ..pair.model import PairModel, reconciled
from ..pair.regridding import in_coarse_frame, on_regular_grids
from .estimate import calibrate
from .layers import copied_layers
from .sensor_fits import image_name


@dataclass(frozen=True)
class Acquisition:
    """How a scene's images were taken, as far as that is known. Each list has one entry per image.

    Whatever has been fitted holds for any part of the scene, so it can be fitted on a sample and used in tiles.
    """

    sensors: Sequence[nn.Module | None]  # None is still to be estimated
    noise_variance: Sequence[Tensor | None]
    refine: bool = False  # the responses are still to be corrected
    reconcile: bool = False
    grids: Sequence[Grid | Warp | None] | None = None  # where the pixels lie, for sensors that are estimated
    registered: bool = False  # the images are known to lie on their grids
    unchecked: Sequence[bool] = ()  # whether the caller gave each sensor, while the images have yet to be held to them
    pair: PairModel | None = None  # None is still to be fitted
    recognise: bool = True  # our layers stand for a caller's module that computes the same

    @property
    def blind(self) -> bool:
        return self.refine or None in self.sensors

    @property
    def known_sensors(self) -> list[nn.Module]:
        """All of them, once it is `calibrated`."""
        return [sensor for sensor in self.sensors if sensor is not None]

    def for_method(self, reconciles: bool) -> Acquisition:
        return replace(self, reconcile=self.reconcile and reconciles, unchecked=self.unchecked if reconciles else ())

    def of_part(self, part: Sequence[int]) -> Acquisition:
        """For one of `further_parts`, once this is `calibrated`."""
        variances = [self.noise_variance[index] for index in part]
        return Acquisition(sensors_of_part(self.sensors, part), variances, reconcile=True, registered=True)

    def calibrated(self, images: Sequence[Tensor]) -> Acquisition:
        """With every sensor known."""
        if not self.blind:
            return self
        images = images[: len(self.sensors)]
        if self.grids is None:
            check_bands_first([tuple(image.shape) for image in images])
        with torch.no_grad():
            detached = [image.detach() for image in images]
            sensors = calibrate(detached, self.sensors, self.refine, self.grids, self.registered)
        return replace(self, sensors=sensors, refine=False, unchecked=() if self.refine else self.unchecked)

    def prepare(self, images: Sequence[Tensor]) -> tuple[Acquisition, Observations]:
        """Fit to the `images` whatever is not known yet, and observe them. One more than the sensors is a guess."""
        known = self.calibrated(images)
        images, guess = images[: len(self.sensors)], images[-1] if len(images) > len(self.sensors) else None
        frame, images, sensors = in_coarse_frame(images, known.known_sensors)
        images, sensors = on_regular_grids(images, sensors)
        observations = replace(observe(images, sensors, known.noise_variance, known.recognise), frame=frame)
        if guess is not None:
            observations = observations.with_guess(guess)
        given, pair = known.unchecked, known.pair
        if given and given[observations.coarse_index]:  # once for a batch whose scenes share that sensor
            sharp_is_given = given[observations.roles.sharp]
            shared(observations.coarse.spatial, lambda: warn_of_wrong_blur(observations, sharp_is_given))
        if given and not given[observations.roles.sharp]:
            warn_of_soft_image(observations, given[observations.coarse_index])
        if known.reconcile:
            pair, observations = reconciled(observations, pair)
        if given and all(given) and pair is not None and pair.channels is not None:  # an estimate has warned already
            warn_of_mismatch(
                " and ".join(map(image_name, observations.roles)), pair.geometry, int(observations.coarse.counts.max())
            )
        return replace(known, pair=pair, unchecked=()), observations


def sensors_of_part(sensors: Sequence[nn.Module | None], part: Sequence[int]) -> list[nn.Module | None]:
    """The part's first image keeps its geometry, and gives the bands. The others' responses to those are unknown."""
    chain = Chain.known(sensors[part[0]])
    first = None if chain is None else nn.Sequential(*copied_layers(chain, spatial=True))
    return [first, *[None] * (len(part) - 1)]


def warn_of_bands_left_out(sensors: Sequence[nn.Module | None], parts: Sequence[Sequence[int]]) -> None:
    """Not of an image whose response was given: its bands follow from the result."""
    for index, *_ in parts:
        if (sensor := sensors[index]) is None or has_gains(sensor):
            warn(f"the result leaves out the bands of images[{index}]; all_bands=True (--all-bands) sharpens them too")
