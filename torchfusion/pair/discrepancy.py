"""The model of a real pair, step by step:

    y_i = A (Z^gamma * k)(p_i + d_i) + r_i + o_i + n_i

y is the coarse image and Z the sharp one. r is the scene that Z does not explain, and n is noise. The rest is how the
pair departs from the paper's likelihood: a tone curve gamma, a displacement d, and local errors and outliers o.
All of it is found on the coarse grid.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.spectra import Spectra, noise_floor
from ..core.tags import Stored
from ..estimation.noise import unexplained_variance
from ..observations.nodata import fill_nodata
from ..operators.degradation import Degradation
from ..operators.spectral import mix
from ..operators.warp import is_inside, lattice, sample, sample_finely
from .canonical import regression
from .errors import ErrorVariances, LocalErrors
from .filled import Filled
from .geometry import Geometry, GeometryFit, gradient_at, toned
from .images import Reduction
from .noise import flat_region_noise, sharp_noise
from .outliers import HotPixels, Spots, unmatched

FEW_COMPONENTS, MOST_COMPONENTS = 8, 16  # whose local errors are sought; the others hold little but noise
INSIDE = 0.02  # squared coarse pixels: a pixel that sees further past the border says nothing of the sharp image


@dataclass(frozen=True)
class Components(Stored, tag="residual components"):
    """The coarse image's main components in units of its noise, turned so that the residual's are uncorrelated."""

    basis: Tensor  # (bands, K)
    projector: Tensor  # (K, bands)
    bound: Tensor  # (bands,): the most noise that each can have

    @staticmethod
    def fit(coarse: Filled, detail: Tensor, weights: Tensor, sharp_bands: int) -> Components:
        """`detail` is the whitened residual."""
        bound = unexplained_variance(coarse.image, coarse.valid, floor := noise_floor(coarse.image)).maximum(floor)
        used, spectra = coarse.varying_bands.nonzero()[:, 0], Spectra.of(coarse.image, coarse.valid)
        values, vectors = spectra.of_bands(used).principal_components(bound[used])
        count = min(max(spectra.count_above_noise(values), FEW_COMPONENTS, sharp_bands + 1), MOST_COMPONENTS)
        axes = bound.new_zeros(len(bound), min(count, len(values)))
        axes[used] = vectors[:, :count]
        parts = mix(axes.T * bound.rsqrt(), detail).flatten(1)
        axes = axes @ torch.linalg.eigh(parts * weights.flatten() @ parts.T).eigenvectors
        return Components(axes * bound.sqrt()[:, None], axes.T * bound.rsqrt(), bound)

    def band_noise(self, variances: Tensor) -> Tensor:
        """From each component's."""
        return self.bound - self.basis.square() @ (1 - variances)


@dataclass(frozen=True)
class Discrepancy(Stored, tag="pair discrepancy"):
    """What holds for any part of the scene."""

    reduction: Reduction
    geometry: Geometry
    units: Tensor  # (sharp bands, 1, 1): the values that the tone curve keeps
    reverse: Tensor  # from the coarse channels and a constant to the sharp bands
    gain: Tensor  # A
    hot_pixels: HotPixels
    spots: Spots
    components: Components
    errors: ErrorVariances
    sharp_noise: Tensor  # (sharp bands,), after the tone curve

    @property
    def coarse_noise(self) -> Tensor:
        return self.components.band_noise(self.errors.pooled_noise)


class Parts(NamedTuple):
    """A window of the pair, taken apart."""

    sharp: Tensor  # Z^gamma, or what the coarse image predicts of it where it is wrong or has no data
    residual: Tensor  # r + n, with each pixel back in its place
    local: Tensor  # o, but for the outliers
    hot: Tensor  # what hot pixels held
    mismatch: Tensor  # (height, width): the probability that the sharp image shows something else
    weights: Tensor  # (height, width): Student's t, of the geometry's fit


def take_apart(
    coarse: Filled, sharp: Filled, spatial: Degradation, fit: GeometryFit, known: Discrepancy | None
) -> tuple[Discrepancy, Parts]:
    """Each step takes its parameters from what is `known` or, if nothing is, fits them to these images.

    `spatial` is the coarse sensor's, and `fit` has found gamma and d. Gradients reach the sharp part alone.
    """
    images, coordinates, valid, geometry = fit.images, fit.coordinates, fit.images.valid, fit.geometry

    # 1. The tone curve.
    units = known.units if known else sharp.image.detach().abs().mean((1, 2), keepdim=True) + 1e-30
    linear = sharp.image if fit.gamma == 1 else units * toned(sharp.image / units, fit.gamma)

    with torch.no_grad():
        # 2. Where the sharp image shows something else, it gives way to what the coarse one predicts of it.
        outside = torch.maximum(*(fit.kernel.outside(each, images.size) for each in (coordinates, images.nodes)))
        outside /= images.spacing**2
        inside = images.shared & (outside < INSIDE)
        wrong = geometry.mismatch.in_regions(geometry.mismatch.probability(images.coarse, fit.sampled, inside))
        weights, degraded = fit.weights * (1 - wrong + 1e-3), sample(fit.kernel(linear), coordinates).double()
        reverse = known.reverse if known else _reverse(images.coarse, degraded, fit, weights)
        expected = mix(reverse[:, :-1], images.coarse) + reverse[:, -1:, None]
        right = valid & ~unmatched(wrong)
        expected += fill_nodata(degraded - expected, right.expand_as(expected))
        share = spatial.interpolate(wrong[None].to(linear)).clamp(0, 1).where(sharp.valid, 1)
    linear = torch.lerp(linear, spatial.back_project(expected.to(linear)), share) if share.any() else linear

    with torch.no_grad():
        # 3. The regression A, and what it leaves, less the hot pixels and the spots.
        low, image = fit.kernel(linear), coarse.image.double()
        degraded, compared = sample(low, coordinates).double(), coarse.valid & is_inside(coordinates, images.size)
        compared = compared if compared.any() else valid  # a single line of pixels may all have moved out
        regressors = fit.whitened(degraded) * images.reduction.sharp.any(0)[:, None, None]
        gain = known.gain if known else regression(fit.whitened(image), regressors, weights)
        residual = fill_nodata(image - mix(gain, degraded), compared.expand_as(image))
        hot_pixels = known.hot_pixels if known else HotPixels.fit(residual, fit.sampled, compared)
        heat = hot_pixels.share(residual, fit.sampled, compared)
        hot = heat * (residual - fill_nodata(residual, (compared & (heat == 0)).expand_as(image)))
        residual -= hot
        spots = known.spots if known else Spots.fit(geometry.mismatch.canonical, images.coarse, valid)
        if geometry.mismatch.has_spots:
            to_bands = gain @ torch.linalg.pinv(spots.canonical.mixing @ images.reduction.sharp.double())
            residual -= mix(to_bands, spots.excess(images.coarse, fit.sampled, images.shared, wrong))

        # 4. Its pixels go back to their places. Those of A Z need no interpolation.
        pixels, field = lattice(valid.shape, valid.device), fit.displacement.field / images.spacing
        residual = sample_finely(residual, pixels - sample(field, pixels - field))

        # 5. The noise, and the local errors.
        degraded = sample(low, images.nodes).double()
        cleaned = Filled(image - hot, coarse.valid)
        components = known.components if known else Components.fit(cleaned, fit.whitened(residual), weights, len(low))
        local = LocalErrors(
            mix(components.projector, residual),
            images.spacing * mix(components.projector @ gain, gradient_at(low, images.nodes).double()),
            outside,
            compared,
            images.grid,
            fit.spectra,
        )
        errors = known.errors if known else local.fit(fit.displacement)
        if known is None:
            placed = mix(components.projector, residual + mix(gain, degraded))
            flat = flat_region_noise(Filled(linear, sharp.valid & (share[0] < 0.1)))
            noise = sharp_noise(flat, degraded, placed, errors.pooled_noise, fit, weights).maximum(noise_floor(linear))
            fitted = units, reverse, gain, hot_pixels, spots, components, errors, noise
            known = Discrepancy(images.reduction, geometry, *fitted)
        found = mix(components.basis, local.posterior_mean(errors).double())
    return known, Parts(linear, residual - found, found, hot, wrong, fit.weights)


def _reverse(coarse: Tensor, degraded: Tensor, fit: GeometryFit, weights: Tensor) -> Tensor:
    gain = regression(fit.whitened(degraded), fit.coarse, weights)
    offset = ((degraded - mix(gain, coarse)) * weights).sum((1, 2)) / weights.sum()
    return torch.cat([gain, offset[:, None]], 1)
