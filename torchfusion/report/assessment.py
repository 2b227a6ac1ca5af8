"""A result beside the images that it came from. Nothing is computed until it is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..calibration.acquisition import Acquisition
from ..core.context import cached_property, numerics, uncompiled
from ..estimation.ridge import regress
from ..estimation.spectral_model import fit_spectral_model
from ..observations.images import Observation, Observations, comparable_pixels
from ..observations.nodata import bridge_bands, find_nodata
from ..operators.chain import Chain
from ..operators.filters import blur
from ..operators.psf import PSF
from ..operators.spectral import mix
from ..operators.warp import Warp
from ..pair.channels import on_coarse_grid
from ..pair.model import disagreement, reconciled, with_nan
from ..pair.regridding import blur_and_warp
from .record import Record

FIGURES = ("consistency", "detail_kept", "mtf_gain", "shift")
TOUCHED = 0.01  # the share of a pixel's weight that may fall where there is nothing to compare


@dataclass(frozen=True)
class Assessment:
    """`fused` has the coarse image's bands, with NaN for nodata."""

    record: Record
    fused: Tensor
    std: Tensor | None = None  # only a page needs it

    @uncompiled
    def figures(self) -> dict[str, Any]:
        with numerics(self.fused.device):
            values = self.consistency(self.observations.coarse), self.detail_kept(), self.mtf_gain(), self.shift()
        return dict(zip(FIGURES, values, strict=True))

    @cached_property
    def observations(self) -> Observations:
        """The images as they were given. The result is their `guess`, and so lies in the same frame."""
        images, sensors = self.record.images, self.record.sensors
        return Acquisition(sensors, [None] * len(images)).prepare([*images, self.fused])[1]

    def consistency(self, item: Observation) -> float:
        """The image's energy over that of its difference from what its sensor sees of the result, in dB."""
        image = with_nan(item).masked_fill(item.spatial(self._unknown).abs() > TOUCHED, torch.nan).double()
        error = image - self._seen_by(item)
        return float(10 * (image.square().nansum() / error.square().nansum()).log10())

    def detail_kept(self) -> float:
        """The regression slope of the result's fine detail on the sharp image's."""
        ours, theirs = fine_detail(self._seen_by(self.observations.others[0])), self._sharp_detail
        return float((ours * theirs).nansum(dtype=torch.float64) / theirs.square().nansum(dtype=torch.float64))

    def noise_in_detail(self) -> float | None:
        """The share of the sharp image's fine detail that the method took for noise."""
        if self.noise_variance is None:
            return None
        impulse = F.pad(self.fused.new_ones(1, 1, 1), (8, 8, 8, 8))
        power = self._sharp_detail.square().nanmean((1, 2))
        noise = self.noise_variance[self.observations.roles.sharp].to(power) * fine_detail(impulse).square().sum()
        return float(noise.minimum(power).nansum() / power.nansum())

    @cached_property
    def noise_variance(self) -> Sequence[Tensor] | None:
        """A tiled run keeps it only inside the method's own model, so it is fitted again."""
        if self.record.noise_variance is not None or self.record.pair is None:
            return self.record.noise_variance
        cleaned = reconciled(self.observations, self.record.pair)[1]
        return cleaned.without_own_channels(fit_spectral_model(cleaned).noise_variance)

    @cached_property
    def disagreement(self) -> list[Tensor] | None:
        """Each coarse pixel's weight and its probability of a mismatch, where the model of a pair has them."""
        if self.record.pair is None or self.record.pair.discrepancy is None:
            return None
        maps = disagreement(self.observations, self.record.pair.discrepancy)
        return [each.where(self.observations.coarse.has_data, torch.nan) for each in maps]

    def mtf_gain(self) -> float:
        """At the coarse grid's Nyquist frequency: the mean of the two axes, and of the bands' kernels."""
        return float(self.mtf(torch.tensor([0.5], device=self.fused.device)).mean())

    def mtf(self, frequencies: Tensor) -> Tensor:
        """(2, frequencies): down the columns and along the rows, by cycles per coarse pixel."""
        psf = self.observations.coarse.spatial.psf
        line = frequencies.double() / psf.ratio
        return torch.stack(
            [psf.transfer(line, line.new_zeros(1))[:, 0], psf.transfer(line.new_zeros(1), line)[0]]
        ).abs()

    def shift(self) -> tuple[float, float]:
        """How far the coarse samples lie past the centres of the blocks that tile the scene, in sharp pixels."""
        if self.record.shift is not None:
            return self.record.shift
        sensor, (_, height, width) = self.record.sensors[self.observations.coarse_index], self.fused.shape
        if Chain.of(sensor).irregular is not None:
            return shift_from(Warp.spaced((0, 0), (1, 1), (height, width)), sensor, (height, width))
        psf = self.observations.coarse.spatial.psf
        down, across = (float(psf.centre(axis)) - (psf.ratio - 1) / 2 for axis in (0, 1))
        return down, across

    def _seen_by(self, item: Observation) -> Tensor:
        """What an image should show. Responses are fitted anew, since a nominal one may be in other units."""
        coarse = self.observations.coarse
        if not item.exact_at_border:
            return item.sense(self._filled)
        image = self._filled if coarse.response is None else mix(coarse.response, self._filled)
        if item is not coarse:
            low, valid = on_coarse_grid(self.observations, item), comparable_pixels(coarse, item)
            valid = valid if valid.any() else coarse.has_data
            response = regress(low, coarse.image, valid, valid.sum())[0]
            image = mix(response, image) + (low - mix(response, coarse.image))[:, valid].mean(1)[:, None, None]
        image = item.spatial.of_bands(image)
        return image if item.offset is None else image + item.offset.to(image)[:, None, None]

    @cached_property
    def _sharp_detail(self) -> Tensor:
        """With NaN near the nodata of either input and of the result."""
        sharp, coarse = self.observations.others[0], self.observations.coarse
        missing = sharp.spatial(self._unknown.maximum(~coarse.footprint())).abs() + with_nan(sharp).isnan()
        return fine_detail(sharp.image).masked_fill(blur(missing, 1.0) > TOUCHED, torch.nan)

    @cached_property
    def _filled(self) -> Tensor:
        assert self.observations.guess is not None
        image, valid = find_nodata(self.observations.guess)
        return bridge_bands(image, valid.flatten(1).any(1))

    @cached_property
    def _unknown(self) -> Tensor:
        """(1, height, width): 1 where the result has nodata, and on a window's rim, past which its sensors saw."""
        assert self.observations.guess is not None
        unknown = self.observations.guess.isnan().all(0, keepdim=True).to(self.fused)
        return unknown if self.record.window is None else F.pad(unknown[:, 1:-1, 1:-1], (1, 1, 1, 1), value=1)


def fine_detail(image: Tensor) -> Tensor:
    return image - blur(image, 1.0)


def shift_from(stated: Warp, sensor: nn.Module, size: Sequence[int]) -> tuple[float, float]:
    """How far a sensor's pixels lie past their `stated` coordinates on a scene of this `size`, on average."""
    blurs, warp = blur_and_warp(Chain.of(sensor), (size[0], size[1]))
    psf, found, expected = PSF.through(blurs), warp.places.detach(), stated.places
    down, across = (float(found[axis].mean() + psf.centre(axis).detach() - expected[axis].mean()) for axis in (0, 1))
    return down, across
