"""The observed images, each with its sensor in the form Z = R X D + noise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from ..operators.base import Size
from ..operators.chain import Chain
from ..operators.foreign import Foreign
from ..operators.spatial import Spatial
from ..operators.spectral import mix
from .geometry import check_bands_first, scene_shape
from .holes import bridge_bands, fill_holes, fill_spectra
from .linalg import identity_like

FAINT = 0.01  # of a pixel's usual weight in an image
NEARLY_WHOLE = 0.85  # of its bands: enough to fill a spectrum's holes from
UNIT_GAIN = 1e-6  # a kernel whose sum is this near 1 is normalised up to float32 rounding


@dataclass(frozen=True)
class Observation:
    """One image and its sensor.

    For a user's own module, `foreign` is the sensor, and `response` and `spatial` only approximate it.
    """

    image: Tensor  # (bands, height, width), less the sensor's offset, with holes smoothly filled
    valid: Tensor | None  # as `image`, False in holes; None if no band that has data has a hole
    live: Tensor  # (bands,), False for a band with no data at all
    response: Tensor | None  # R, (bands, scene bands), float64; None is the identity
    spatial: Spatial | None  # D; None is the identity
    foreign: Foreign | None = None
    noise_variance: Tensor | None = None  # (bands,), float64, where it is known

    @property
    def ratio(self) -> int:
        return 1 if self.spatial is None else self.spatial.ratio

    @cached_property
    def complete(self) -> Tensor | None:
        """(height, width): the pixels that have all the live bands, or nearly. None if there is no hole."""
        return None if self.valid is None else self.valid.sum(0) >= NEARLY_WHOLE * self.live.sum()

    @cached_property
    def counts(self) -> Tensor:
        """(bands,), float64: how many pixels of each band hold data."""
        pixels = self.live * self.image[0].numel() if self.valid is None else self.valid.sum((1, 2))
        return pixels.double()

    def respond(self, spectra: Tensor) -> Tensor:
        """R applied to a float64 spectrum, or to the columns of a matrix."""
        return spectra if self.response is None else self.response @ spectra

    def degrade(self, image: Tensor) -> Tensor:
        """D applied to any number of channels."""
        return image if self.spatial is None else self.spatial(image)

    def spread(self, image: Tensor) -> Tensor:
        """The transpose of `degrade`."""
        return image if self.spatial is None else self.spatial.adjoint(image)

    def interpolate(self, image: Tensor) -> Tensor:
        """Channels on this image's grid, brought to the scene's by cubic interpolation."""
        return image if self.spatial is None else self.spatial.interpolate(image)

    @cached_property
    def unseen(self) -> Tensor | None:
        """(height, width) on the scene's grid: the pixels that no valid one draws on. None if there is no hole."""
        if self.valid is None:
            return None
        reached = self.spread(self.valid.any(0, keepdim=True).to(self.image.dtype))[0]
        return reached.abs() * self.ratio**2 < FAINT

    def footprint(self) -> Tensor:
        """(height, width) on the scene's grid: the pixels that some valid pixel of this image sees."""
        seen = self.live.any().expand_as(self.image[0]) if self.valid is None else self.valid.any(0)
        return self.interpolate(seen[None].to(self.image.dtype))[0] > 0.5


@dataclass(frozen=True)
class Observations:
    """All images of one scene, in the caller's order."""

    items: tuple[Observation, ...]
    shape: tuple[int, int, int]  # of the scene

    def __iter__(self) -> Iterator[Observation]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def anchor_index(self) -> int:
        """The image with most bands gives the spectra. Among equals, the coarsest, which the solver handles best."""
        return max(range(len(self)), key=lambda index: (len(self.items[index].image), self.items[index].ratio))

    @property
    def anchor(self) -> Observation:
        return self.items[self.anchor_index]

    @property
    def others(self) -> list[Observation]:
        """Every image but the anchor, the sharpest first."""
        return sorted((item for item in self if item is not self.anchor), key=lambda item: item.ratio)

    @property
    def size(self) -> Size:
        return self.shape[1], self.shape[2]

    @property
    def periodic(self) -> bool:
        """Whether the sensors say that the scene wraps around."""
        spatial = [item.spatial for item in self if item.spatial is not None]
        return bool(spatial) and all(operator.periodic for operator in spatial)

    def lift(self, spectra: Tensor) -> Tensor:
        """Scene spectra that the anchor's sensor turns into the given ones (float64; a vector, or columns)."""
        return spectra if self.anchor.response is None else self._inverse_response @ spectra

    def lift_image(self, image: Tensor) -> Tensor:
        """`lift` at every pixel."""
        return image if self.anchor.response is None else mix(self._inverse_response, image)

    def observed(self) -> Tensor:
        """(bands, height, width): False at pixels that no sensor saw, and in bands that the anchor lacks."""
        pixels = torch.ones((), dtype=torch.bool, device=self.anchor.image.device)
        if all(item.valid is not None or not item.live.any() for item in self):
            pixels = torch.stack([item.footprint() for item in self]).any(0)
        live = self.anchor.live
        if len(live) != self.shape[0] or not live.any():
            live = live.new_ones(self.shape[0])
        return (pixels if live.all() else live[:, None, None] & pixels).expand(self.shape)

    @cached_property
    def _inverse_response(self) -> Tensor:
        return torch.linalg.pinv(self.anchor.response)


def observe(
    images: Sequence[Tensor], sensors: Sequence[nn.Module], noise_variance: Sequence[Tensor | None] | None = None
) -> Observations:
    """Pair (bands, height, width) images, of one dtype and device, with their sensors. NaN and infinity are holes."""
    chains, shapes = [Chain.of(sensor) for sensor in sensors], [tuple(image.shape) for image in images]
    shape = scene_shape(shapes, chains)
    items = []
    for index, known in enumerate(noise_variance or [None] * len(images)):
        try:
            items.append(_observe(images[index], sensors[index], chains[index], shape, known))
        except ValueError as error:
            check_bands_first(shapes)
            raise ValueError(f"sensors[{index}] cannot have taken images[{index}]: {error}") from error
    return _allowing_for_dead_bands(Observations(tuple(items), shape))


def _allowing_for_dead_bands(observations: Observations) -> Observations:
    """A constant band of the anchor may be the scene's, or a dead detector's, where the other sensors saw real values.

    If their means say that it is dead, their weight on it goes to its neighbours. The scene keeps the constant.
    """
    anchor = observations.anchor
    low, high = anchor.image.detach().flatten(1).aminmax(dim=1)
    working = (low < high) | ~anchor.live
    if anchor.response is not None or working.all() or not (low < high).any():
        return observations
    spectrum = bridge_bands(anchor.image.mean((1, 2)).double(), anchor.live)
    bridge = torch.where(working[:, None], identity_like(spectrum), bridge_bands(identity_like(spectrum), low < high))

    def adjusted(item: Observation) -> Observation:
        if item is anchor or item.response is None or item.foreign is not None:
            return item
        mean = (anchor.degrade(item.image) if item.spatial is None else item.image).mean((1, 2)).double()
        as_is, bridged = (((item.response @ each - mean) * item.live).norm() for each in (spectrum, bridge @ spectrum))
        return replace(item, response=item.response @ bridge) if 2 * bridged < as_is else item

    return replace(observations, items=tuple(map(adjusted, observations)))


def _observe(
    image: Tensor, sensor: nn.Module, chain: Chain, shape: tuple[int, int, int], noise_variance: Tensor | None
) -> Observation:
    response: Tensor | None
    foreign = Foreign(sensor, image.new_zeros(shape)) if chain.foreign else None
    if foreign is None:
        response, offset = chain.spectral(shape[0], image.device)
        spatial = Spatial.of(chain.spatial, shape[1:], image.device) if chain.spatial else None
        if spatial is not None and (spatial.gain.requires_grad or (spatial.gain - 1).abs() > UNIT_GAIN):
            response = spatial.gain * (identity_like(spatial.gain, shape[0]) if response is None else response)
        made = (shape[0] if response is None else len(response), *image.shape[1:])
    else:
        made = tuple(foreign.offset.shape)
    if made != image.shape:
        raise ValueError(
            f"it turns a {shape} scene into {made}, not {tuple(image.shape)}; "
            "check its bands, and that the sensors are in the order of the images"
        )
    if foreign is not None:
        image, (response, spatial) = image - foreign.offset, foreign.measure()
    elif offset is not None:
        image = image - offset.to(image)[:, None, None]
    return Observation(*_find_holes(image), response, spatial, foreign, noise_variance)


def _find_holes(image: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    if math.isfinite(image.detach().sum()):
        return image.contiguous(), None, torch.ones(len(image), dtype=torch.bool, device=image.device)
    valid = image.isfinite()
    live = valid.flatten(1).any(1)
    if valid[live].all():
        return torch.where(valid, image, 0), None, live
    return fill_spectra(fill_holes(image, valid), valid), valid, live
