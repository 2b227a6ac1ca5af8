"""How much of the coarse image's detail the sharp one leaves unexplained, and what that says of the rest."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.transforms import laplacian
from ..observations.images import Observations, comparable_pixels
from ..observations.nodata import fill_nodata
from ..operators.filters import detail
from ..operators.psf import PSF
from ..operators.spectral import mix
from .periodogram import Periodogram, scene_spectra
from .ridge import regress
from .variogram import variogram

DETAIL_GAIN = 1.25  # by which `detail` multiplies the variance of white noise
FREQUENCIES = 16  # along each axis: enough to integrate a spectrum


class Unexplained(NamedTuple):
    """Of r = Y - G D Z, in the bands of the result. Noise is taken off, and tensors are float64."""

    gain: Tensor  # G
    variance: Tensor  # (bands,): of r's finest detail, as if that were white
    share: Tensor  # (bands,): the same, over the coarse image's own
    unresolved: Tensor  # (bands,): the variance of the field behind r that the coarse image cannot show
    variogram: Tensor  # (bands, lags): of r, noise included
    of_sharp: float  # the share of the sharp image's detail that no mix of the coarse bands gives

    @staticmethod
    def of(observations: Observations, noise_variance: tuple[Tensor, ...]) -> Unexplained:
        coarse, sharp, bands = observations.coarse, observations.others[0], observations.bands
        noise = {id(item): variance for item, variance in zip(observations, noise_variance, strict=True)}
        spectra, low = (
            observations.lift_image(coarse.image)[:bands],
            coarse.spatial(sharp.spatial.back_project(sharp.image)),
        )
        usable = comparable_pixels(coarse, sharp)
        usable = torch.ones_like(low[0], dtype=torch.bool) if usable is None or usable.sum() < 4 else usable
        details = detail(spectra, usable, 1.0), detail(low, usable, 1.0)

        def left(target: Tensor, guide: Tensor, white: Tensor, guide_white: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            gain, covariance = regress(target, guide, usable, usable.sum())
            variance = (covariance.diagonal() / DETAIL_GAIN - white - gain.square() @ guide_white).clamp(min=0)
            whole = target[:, usable].double().var(1, correction=int(usable.sum() > 1))
            return gain, variance, (DETAIL_GAIN * variance / whole).nan_to_num(0, 0)

        white = observations.lift(noise[id(coarse)].sqrt())[:bands].square()
        sharp_white = noise[id(sharp)] * coarse.spatial.psf.noise_gain
        # The sharp image's noise does spoil what it explains. The coarse one's is no sign of a second instrument.
        gain, variance, share = left(*details, white, torch.zeros_like(sharp_white))
        of_sharp = left(*details[::-1], sharp_white, white)[2].mean()
        residual = fill_nodata(spectra - mix(gain, low), usable.expand_as(spectra))
        unresolved = _unresolved(residual, coarse.spatial.psf) / usable.double().mean()
        beyond = float(of_sharp) if observations.hidden else 0.0
        return Unexplained(gain, variance, share, unresolved, variogram(residual, usable), beyond)


def _unresolved(image: Tensor, psf: PSF) -> Tensor:
    """Per band, the mean over frequencies of S - S^2 |H|^2 / (aliased S |H|^2 + noise), for the S that fits it."""
    grid, ratio = Periodogram.of(image), psf.ratio
    weights = grid.fit(grid.power(image), grid.white_and_blurred(psf))
    line = (torch.arange(FREQUENCIES, dtype=torch.float64, device=image.device) + 0.5) / (2 * FREQUENCIES)
    line = ((line + torch.arange(ratio, device=image.device)[:, None]) / ratio).flatten()
    scene = torch.tensordot(weights[:, 1:], scene_spectra(laplacian(line, line), ratio), 1)
    passed = scene * psf.transfer(line, line).abs().square()
    whole, seen, shown = (
        each.reshape(-1, ratio, FREQUENCIES, ratio, FREQUENCIES).mean((1, 3))
        for each in (scene, passed, scene * passed)
    )
    return (whole - shown / ratio**2 / (seen + weights[:, :1, None])).nan_to_num().mean((1, 2)).clamp(min=0)
