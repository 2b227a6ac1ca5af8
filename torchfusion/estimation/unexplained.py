"""What the sharp image leaves unexplained of the coarse one, r = Y - G D Z, and how r may go on below the coarse pixel.

The periodogram of r is fitted twice, each time as noise, white texture seen through D, and a further part: one that
falls as a power of the frequency, which leaves the white texture its share, or one with the result's own spectrum.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.blocks import channel_groups
from ..core.linalg import quotient
from ..core.spectra import noise_edge
from ..core.tags import Stored
from ..observations.images import Observation, Observations, comparable_pixels
from ..observations.nodata import fill_nodata
from ..operators.filters import detail, finest_detail, smooth
from ..operators.spectral import mix
from .periodogram import Periodogram
from .ridge import regress
from .variogram import variogram

PROBES = 8  # bands of the result, whose mean spectrum stands for all


@dataclass(frozen=True)
class Unexplained(Stored, tag="unexplained"):
    """What holds for a whole scene. Each is by band of the result, and the variances are on the sharp grid."""

    gain: Tensor  # G
    covariance: Tensor  # (bands, bands): of r's finest detail
    variogram: Tensor  # (bands, lags): of r, for holes in the coarse image
    similar: Tensor  # if r has the result's own spectrum
    white: Tensor  # of white texture, which on the coarse grid is hard to tell from noise
    finest: Tensor  # the mean square of the result's finest detail
    overfit: float = 1  # the factor by which a fit to so few pixels flatters itself

    @staticmethod
    def of(observations: Observations, image: Tensor, components: int) -> Unexplained:
        """`image` is the result. Its prior mean, if it has one, has been taken out of the coarse image."""
        spectra, low, valid = _compared(observations)
        details, psf = [detail(each, valid, 1) for each in (spectra, low)], observations.coarse.spatial.psf
        gain, covariance = regress(details[0], details[1], valid, valid.sum())
        residual, grid = fill_nodata(spectra - mix(gain, low), valid.expand_as(spectra)), Periodogram.of(spectra)
        power, shapes = grid.power(residual) / valid.double().mean(), grid.white_and_blurred(psf)
        degraded, null_variance = _own_spectrum(image, observations.coarse, details[0], grid)
        finest = [finest_detail(image[bands]).square_().mean((1, 2)) for bands in channel_groups(image)]
        kept = min(components / len(image), 1) / psf.ratio**2  # of white texture, by the subspace and the coarse grid
        return Unexplained(
            gain,
            covariance,
            variogram(residual, valid),
            similar=grid.fit(power, torch.stack([shapes[0], shapes[1], degraded]))[:, 2] * null_variance,
            white=grid.fit(power, shapes)[:, 1] * (1 - kept),
            finest=torch.cat(finest) / valid.double().mean(),
            overfit=noise_edge(components * len(low), int(valid.sum())),
        )

    def activity(self, observations: Observations) -> Tensor:
        """(height, width) on the sharp grid: the local energy of r's finest detail, which is 1 on average."""
        spectra, low, valid = _compared(observations)
        squares, usual = detail(spectra - mix(self.gain, low), valid, 1).square(), self.covariance.diagonal()
        weights = quotient(torch.ones_like(usual), usual * usual.count_nonzero())
        energy = mix(weights[None], squares).where(valid, 1)
        return observations.coarse.spatial.interpolate(smooth(energy))[0].clamp(min=0)


def _compared(observations: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """Y in the result's bands, D Z, and the pixels at which both have data."""
    coarse, sharp = observations.coarse, observations.others[0]
    low, valid = coarse.spatial(sharp.spatial.back_project(sharp.image)), comparable_pixels(coarse, sharp)
    valid = torch.ones_like(low[0], dtype=torch.bool) if valid.sum() < 4 else valid
    return observations.lift_image(coarse.image)[: observations.bands], low, valid


def _own_spectrum(image: Tensor, coarse: Observation, details: Tensor, grid: Periodogram) -> tuple[Tensor, Tensor]:
    """In units of the coarse `details`: the periodogram of what D shows of the `image`, and the rest's variance."""
    step = max(len(image) // PROBES, 1)
    probes, sizes = image[::step], details[::step].square().mean((1, 2), keepdim=True).sqrt().to(image)
    probes = quotient(probes - probes.mean((1, 2), keepdim=True), sizes)
    degraded = coarse.spatial(probes)
    lost = probes - coarse.spatial.back_project(degraded)
    return grid.power(degraded).mean(0) + 1e-30, lost.square().mean().double()
