"""The errors of a coarse image with few bands, where no subspace sets them apart from the scene.

They are sought in r = Y - A D Z, which is what the sharp image does not explain. The scene's part of r has passed
through the blur and the errors have not, so Wiener's filter S / (S + n) parts them. Deconvolution would otherwise turn
each into a ripple. Their tails are heavy (a glint, a car that moved), so an isolated large value is shrunk further.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.tags import Stored
from ..estimation.periodogram import Periodogram
from ..observations.images import Observation, comparable_pixels
from ..observations.nodata import fill_nodata
from ..operators.filters import local_mean
from ..operators.spectral import mix
from .regridding import guide_gain

# Chosen on five real pairs at full resolution, and eleven at a reduced one. Both count only as far as errors are found.
LEAST_ERROR = 0.05  # of the scene's white power: no frequency that the blur has damped below this is believed
TAIL = 4.0  # times the mean squared fine detail of r, where half of that detail is put down to error
FINE = 4.0  # the Laplacian's eigenvalue above which a frequency counts as fine detail


@dataclass(frozen=True)
class CoarseErrors(Stored, tag="coarse errors"):
    """The spectra of r, in components that are uncorrelated in their finest detail."""

    gain: Tensor  # A
    rotation: Tensor  # from bands to components
    weights: Tensor  # (components, spectra), of `Periodogram.white_and_blurred`
    presence: float  # 0 if the finest detail of r is all scene, and 1 if half of it or more is error
    usual: Tensor  # (components,): the mean square of that detail

    @staticmethod
    @torch.no_grad()
    def fit(coarse: Observation, sharp: Observation) -> tuple[CoarseErrors, Tensor]:
        """With each band's white variance."""
        usable = comparable_pixels(coarse, sharp)
        gain = guide_gain(coarse.image, coarse.spatial(sharp.image), usable)
        residual, share = _residual(coarse, sharp, gain), 1 if usable is None else usable.double().mean()
        finest = residual.diff(dim=1).diff(dim=2).flatten(1).double()
        scale = finest.norm(dim=1, keepdim=True).clamp(min=1e-30)
        rotation = torch.linalg.eigh((finest / scale) @ (finest / scale).T).eigenvectors.T / scale.T
        grid, parts = Periodogram.of(residual), mix(rotation, residual.double())
        spectra = grid.white_and_blurred(coarse.spatial.psf)
        weights = torch.stack([grid.fit(power, spectra).weights for power in grid.power(parts)]) / share
        # Least squares would put a band's noise at zero wherever the scene's finest detail can pass for it.
        of_bands = grid.fit_each(grid.power(residual), spectra) / share
        errors = 1 - _scene_share(weights, spectra)[:, grid.level > FINE]
        usual = _fine_detail(parts, coarse).square().mean((1, 2)) / share
        return CoarseErrors(gain, rotation, weights, min(2 * float(errors.mean()), 1), usual), of_bands[:, 0]

    def removed(self, coarse: Observation, sharp: Observation) -> Observation:
        """The coarse image, less the posterior mean of its errors."""
        parts = mix(self.rotation, _residual(coarse, sharp, self.gain).double())
        grid = Periodogram.of(parts)
        with torch.no_grad():
            spectra, least = grid.white_and_blurred(coarse.spatial.psf), LEAST_ERROR * self.presence
            passed = spectra[1] / spectra[1, 0, 0]
            keep = _scene_share(self.weights, spectra).minimum(passed * (1 + least) / (passed + least + 1e-30))
            keep[:, 0, 0] = 1
            surprise = (_fine_detail(parts, coarse).square() / (self.usual[:, None, None] + 1e-30)).mean(0)
            surprise = local_mean(local_mean(surprise)).square()
        kept = grid.transform.filter(parts, keep)
        kept = kept - self.presence * surprise / (surprise + TAIL**2) * _fine_detail(kept, coarse)
        errors = mix(torch.linalg.inv(self.rotation), parts - kept).to(coarse.image)
        usable = comparable_pixels(coarse, sharp)
        return replace(coarse, image=coarse.image - (errors if usable is None else errors * usable))


def _residual(coarse: Observation, sharp: Observation, gain: Tensor) -> Tensor:
    residual, usable = coarse.image - mix(gain, coarse.spatial(sharp.image)), comparable_pixels(coarse, sharp)
    return residual if usable is None else fill_nodata(residual, usable.expand_as(residual))


def _scene_share(weights: Tensor, spectra: Tensor) -> Tensor:
    white = weights[:, :1, None]
    return 1 - white / torch.tensordot(weights, spectra, 1).clamp(min=1e-300)


def _fine_detail(image: Tensor, coarse: Observation) -> Tensor:
    """What one more passage through the sensor takes away."""
    return image - coarse.spatial(coarse.spatial.interpolate(image))
