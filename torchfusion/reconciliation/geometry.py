"""Where the coarse pixels lie, against a sharp image that has a shift and a blur of its own."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..estimation.displacement import Match, low_pass
from ..observations.images import Observation, comparable_pixels
from ..observations.nodata import find_nodata
from ..operators.chain import Chain
from ..operators.degradation import Convolution, Identity
from ..operators.filters import curvatures
from ..operators.spectral import mix
from ..operators.warp import lattice, sample
from .regridding import guide_gain, moved, with_one_blur
from .sharp_blur import SharpBlur

FIT_ROUNDS, FIELD_ROUNDS = 3, 3
MOST_SOFTENING = 0.1  # in squared coarse pixels: half the variance of a usual blur


class PairGeometry:
    """One coarse image, and the sharp one under its blur."""

    def __init__(self, coarse: Observation, sharp: Observation) -> None:
        self.coarse, self.usable = coarse, comparable_pixels(coarse, sharp)
        self.low, first = low_pass(sharp.image, coarse.spatial.psf)
        self.pixels = lattice(coarse.image.shape[1:], coarse.image.device)
        self.nodes = first + coarse.ratio * self.pixels
        seen = torch.ones_like(coarse.image[0], dtype=torch.bool) if self.usable is None else self.usable
        # `low` reflects at the border, which the sensor may not do. What that changes is taken out of the comparison.
        at_nodes = sample(self.low, self.nodes)
        self.border = coarse.spatial(sharp.image) - at_nodes
        with torch.no_grad():
            reflected = coarse.image - mix(guide_gain(coarse.image, at_nodes + self.border, seen), self.border)
            self.match = Match.of(reflected, self.low.detach(), seen, self.nodes)

    @torch.no_grad()
    def fit(self, shift: Tensor) -> SharpBlur:
        """By Gauss-Newton steps from `shift`, together with the smooth displacement, whose mean is the shift."""
        softening, weights, most = torch.zeros_like(shift), None, MOST_SOFTENING * self.coarse.ratio**2
        if self.match is None:
            return SharpBlur(shift, softening)
        field = torch.zeros_like(self.nodes)
        for _ in range(FIT_ROUNDS):
            residual = self.match.at(self.nodes + shift[:, None, None] + field, softening, weights)
            step, residual = residual.fit_global(torch.cat([residual.slopes, residual.bends]))
            field, weights = residual.smooth_field(field), residual.weights
            mean = field.mean((1, 2))
            shift, field = shift + step[:2].clamp(-1, 1) + mean, field - mean[:, None, None]
            softening = (softening + step[2:]).clamp(-most, most)
        # On average, a white displacement blurs the coarse image too.
        residual = self.match.at(self.nodes + shift[:, None, None] + field, softening, weights)
        return SharpBlur(shift, softening - residual.white_field(self.coarse.spatial.psf)[0] / 2)

    def placed(self, blur: SharpBlur) -> tuple[Observation, Tensor]:
        """The coarse image with its pixels in their places, and the sharp channels as its sensor would see them."""
        nodes, coarse = self.nodes + blur.shift[:, None, None], self.coarse
        low = self.low + torch.tensordot(blur.softening.to(self.low), curvatures(self.low), 1)
        there, displacement = sample(low, nodes), self._displacement(nodes, blur)
        border = self.border
        if displacement.any():
            step = displacement / coarse.ratio
            lows, maps = (
                (sample(low, nodes + displacement) + border, there + border),
                (self.pixels + step, self.pixels - step),
            )
            coarse = replace(coarse, image=moved(coarse.image, self.usable, lows, maps))
        return coarse, there + border

    @torch.no_grad()
    def _displacement(self, nodes: Tensor, blur: SharpBlur) -> Tensor:
        field, weights = torch.zeros_like(nodes), None
        if self.match is None:
            return field
        for _ in range(FIELD_ROUNDS):
            residual = self.match.at(nodes + field, blur.softening, weights)
            field, weights = residual.smooth_field(field), residual.weights
            if not field.any():
                break
        else:
            residual = self.match.at(nodes + field, blur.softening, weights)
        return field + residual.white_field(self.coarse.spatial.psf)[1]


def fit_sharp_blur(coarse: Tensor, sensor: Chain, sharp: Tensor, shift: Tensor) -> SharpBlur:
    """What the `sharp` image has beyond what the `coarse` one's `sensor` expects of the scene."""
    size = sharp.shape[1], sharp.shape[2]
    plain = Identity(size, sharp.device)
    spatial = Convolution.of(sensor.spatial, size, sharp.device) if sensor.spatial else plain
    if isinstance(spatial, Convolution) and spatial.coverage is not None:
        coarse = coarse / spatial.coverage.to(coarse)
    seen, guide = Observation(*find_nodata(coarse), None, spatial), Observation(*find_nodata(sharp), None, plain)
    return PairGeometry(with_one_blur(seen, guide.image), guide).fit(shift)
