"""What the classical pansharpening methods share. Each adds detail from a sharp band P to the expanded bands M~."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.context import cached_property
from ..core.linalg import quotient
from ..core.spectra import FLAT, Spectra
from ..core.tags import Stored
from ..observations.images import Observations
from ..observations.nodata import bridge_bands
from ..operators.resampling import polynomial_matrix
from ..operators.separable import Separable
from .base import Estimate, Fitted, Method, Run

LEAST_EIGENVALUE = 1e-10  # of the bands' correlation, over the largest: below it, a direction is float32 rounding


@dataclass(frozen=True)
class DetailGains(Stored, tag="detail gains"):
    partners: Tensor  # (bands,): which sharp band is each band's P
    gains: Tensor  # g, (bands,)


@dataclass(frozen=True)
class InjectionImages:
    """The two images on both grids. Bands are the coarse image's, in its own units."""

    observations: Observations

    @cached_property
    def coarse(self) -> Tensor:
        """M"""
        return bridge_bands(self.observations.coarse.image, self.observations.coarse.valid_bands)

    @cached_property
    def sharp(self) -> Tensor:
        """P, as it lies: published tables undo no shift of it."""
        others = ((item, item.image.to(self.coarse.dtype)) for item in self.observations.others)
        return torch.cat([image if item.ratio == 1 else item.spatial.interpolate(image) for item, image in others])

    @cached_property
    def expanded(self) -> Tensor:
        """M~"""
        return self.expand(self.coarse)

    @cached_property
    def reduced(self) -> Tensor:
        """P as the coarse sensor would see it."""
        return self.observations.coarse.spatial(self.sharp)

    @cached_property
    def expand(self) -> Separable:
        """Polynomial interpolation to the sharp grid, with each coarse pixel at the centre of what it sees."""
        spatial = self.observations.coarse.spatial
        padding, matrices = "circular" if spatial.periodic else "replicate", []
        for axis, length in enumerate(spatial.size):
            coordinates = torch.arange(length, device=self.coarse.device) - spatial.psf.centre(axis)
            matrices.append(polynomial_matrix(coordinates / spatial.ratio, spatial.out_size[axis], padding))
        return Separable(*matrices)

    @cached_property
    def valid(self) -> Tensor:
        """(height, width): the valid mask, of the sharp pixels where all the images have data."""
        return torch.stack([item.footprint() for item in self.observations if item.valid_bands.any()]).all(0)

    def sharp_moments(self, *images: Tensor) -> Spectra:
        """Of the bands of `images` on the sharp grid, over the pixels with data."""
        return moments_of(images, self.valid)

    def coarse_moments(self, *images: Tensor) -> Spectra:
        """The same on the coarse grid."""
        coarse = self.observations.coarse
        valid = coarse.spatial(self.valid[None].to(self.coarse.dtype))[0] > 0.5
        return moments_of(images, valid & coarse.complete)

    def partners(self) -> Tensor:
        """(bands,): the sharp band that each coarse band is most correlated with (Yokoya et al., 2017)."""
        bands, covariance = len(self.coarse), self.coarse_moments(self.coarse, self.reduced).covariance
        return quotient(covariance[:bands, bands:], covariance.diagonal()[bands:].sqrt()).argmax(1)

    def triples(self, partners: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Of each band: M~_b, P, and P_b, which is P reduced by the band's own MTF and expanded again."""
        reduced = self.observations.coarse.spatial.of_bands(self.sharp[partners])
        for band, partner in enumerate(partners.tolist()):
            yield self.expanded[band, None], self.sharp[partner, None], self.expand(reduced[band, None])


@dataclass(frozen=True)
class Injection(Method[Fitted]):
    """A classical method: two formulas on the `InjectionImages`."""

    needs_coarse: ClassVar[bool] = True
    classical: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> Fitted:
        return self.coefficients(InjectionImages(observations))

    def solve(self, observations: Observations, fitted: Fitted, run: Run) -> Estimate:
        return Estimate(observations.lift_image(self.inject(InjectionImages(observations), fitted)))

    @abstractmethod
    def coefficients(self, images: InjectionImages) -> Fitted:
        """The gains and weights of the whole scene."""

    @abstractmethod
    def inject(self, images: InjectionImages, fitted: Fitted) -> Tensor:
        """F: the coarse image's bands on the sharp grid."""


def intensity_weights(products: Tensor, partners: Tensor) -> Tensor:
    """(sharp bands, bands): each one's regression on the bands that it partners, which `products` has first."""
    bands = len(partners)
    weights = products.new_zeros(len(products) - bands, bands)
    for partner in partners.unique():
        group = (partners == partner).nonzero()[:, 0]
        scale = quotient(products.new_ones(()), products.diagonal()[group].sqrt())
        correlation = products[group][:, group] * torch.outer(scale, scale)
        inverse = torch.linalg.pinv(correlation, rtol=LEAST_EIGENVALUE, hermitian=True)
        weights[partner, group] = scale * (inverse @ (scale * products[group, bands + partner]))
    return weights


def moments_of(images: Sequence[Tensor], valid: Tensor) -> Spectra:
    """Of all their bands, within the `valid` mask. A flat band has no covariance with any."""
    spectra = Spectra.of(torch.cat(list(images)), valid)
    varies = spectra.covariance.diagonal() > (FLAT * spectra.mean).square()
    return Spectra(spectra.mean, spectra.covariance * torch.outer(varies, varies), spectra.count)
