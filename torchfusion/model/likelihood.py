"""The likelihood of the coefficient images U: one Gaussian term per image, Z = F U + noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Generator, Tensor

from ..core.context import cached_property, in_any_mode
from ..core.randomness import WhiteNoise, normal
from ..core.tags import Stored
from ..estimation.spectral_model import SpectralModel
from ..estimation.subspace import Subspace
from ..observations.images import Observation, Observations
from ..operators.spectral import mix, mix_stack


@dataclass(frozen=True)
class Term(Stored, tag="likelihood term"):
    """One image's share. R and D commute, so F blurs the K coefficient images and only then mixes them into bands."""

    observation: Observation
    basis: Tensor  # E, (scene bands, K)
    mixing: Tensor  # R E, (bands, K), float64
    target: Tensor  # the image, less the image of the subspace's mean
    variance: Tensor  # (bands,), float64

    @staticmethod
    def of(observation: Observation, subspace: Subspace, variance: Tensor) -> Term:
        if observation.approximate:
            mean_image = observation.sense(subspace.mean[:, None, None].expand(-1, *observation.spatial.size))
        else:
            mean_image = observation.respond(subspace.mean)[:, None, None]
        target = observation.image.to(subspace.dtype) - mean_image.to(subspace.dtype)
        return Term(observation, subspace.basis, observation.respond(subspace.basis), target, variance)

    @property
    def uniform(self) -> bool:
        """Whether the precision is exactly `gram` (x) D^T D."""
        return self.observation.commutes and not self.observation.has_holes

    @cached_property
    @in_any_mode
    def scale(self) -> Tensor:
        """(bands,): one over the noise's standard deviation, and zero for a band with no data."""
        return self.observation.valid_bands * self.variance.rsqrt()

    @cached_property
    @in_any_mode
    def whitened_mixing(self) -> Tensor:
        return self.scale[:, None] * self.mixing

    @cached_property
    @in_any_mode
    def gram(self) -> Tensor:
        """(K, K), float64: the precision that one whole pixel of the image gives."""
        return self.whitened_mixing.T @ self.whitened_mixing

    def residual(self, coefficients: Tensor | None = None) -> Tensor:
        """(Z - F U) in units of the noise, and zero at nodata. U is zero by default."""
        return self._whiten(self.target if coefficients is None else self.target - self._forward(coefficients))

    def misfit(self, coefficients: Tensor) -> Tensor:
        """(bands,), float64: the sum of each band's squared `residual`."""
        return self.residual(coefficients).square_().sum(-1).sum(-1, dtype=torch.float64)

    def negative_gradient(self, coefficients: Tensor | None = None) -> Tensor:
        """F^T Lambda^-1 (Z - F U): minus the gradient of this term's energy."""
        return self._back(self.residual(coefficients))

    def add_precision(self, coefficients: Tensor, total: Tensor) -> Tensor:
        """Add F^T Lambda^-1 F U to the contiguous `total`."""
        item, mixing = self.observation, self.whitened_mixing
        if not item.commutes:
            return total.add_(self._back(self._whiten(self._forward(coefficients))))
        bands = mix(mixing, item.spatial(coefficients))
        bands = bands.mul_(item.valid) if item.has_holes else bands
        if item.spatial.identity:
            total.flatten(1).addmm_(mixing.T.to(total), bands.flatten(1))
        else:
            item.spatial.add_adjoint(mix(mixing.T, bands), total)
        return total

    def perturbation(self, generator: Generator, white: WhiteNoise = normal) -> Tensor:
        """A draw whose covariance is this term's precision."""
        if self.uniform and len(self.mixing) > len(self.gram):
            root = torch.linalg.qr(self.whitened_mixing, mode="r").R.T  # K random images do for all the bands
            return self.observation.spatial.adjoint(mix(root, white(self.target[: len(root)], generator)))
        return self._back(white(self.target, generator).mul_(self.observation.valid))

    def about(self, origin: Tensor) -> Term:
        """The same term, for coefficients measured from `origin`."""
        return replace(self, target=self.target - self._forward(origin))

    def imputed(self, coefficients: Tensor, generator: Generator) -> Term:
        """The term of a whole image, whose nodata is drawn from the model."""
        if not self.observation.has_holes:
            return self
        noise = self.variance.sqrt().to(self.target)[:, None, None] * normal(self.target, generator)
        target = torch.where(self.observation.valid, self.target, self._forward(coefficients) + noise)
        return replace(self.whole(), target=target)

    def whole(self) -> Term:
        """The term in which the stand-ins for nodata count as data."""
        return replace(self, observation=replace(self.observation, valid=self.observation.valid_bands[:, None, None]))

    def _whiten(self, image: Tensor) -> Tensor:
        return image * (self.scale.to(image)[:, None, None] * self.observation.valid)

    def _forward(self, coefficients: Tensor) -> Tensor:
        if self.observation.commutes:
            return mix(self.mixing, self.observation.spatial(coefficients))
        return self.observation.sense(mix(self.basis, coefficients))

    def _back(self, whitened: Tensor) -> Tensor:
        """F^T Lambda^-1/2"""
        if self.observation.commutes:
            return self.observation.spatial.adjoint(mix_stack(self.whitened_mixing.T, whitened))
        return mix(self.basis.T, self.observation.sense_adjoint(self._whiten(whitened)))


@dataclass(frozen=True)
class Likelihood(Stored, tag="likelihood"):
    """The terms of all images, in their order."""

    observations: Observations
    terms: tuple[Term, ...]

    @staticmethod
    def of(observations: Observations, model: SpectralModel) -> Likelihood:
        pairs = zip(observations, model.noise_variance, strict=True)
        return Likelihood(observations, tuple(Term.of(item, model.subspace, variance) for item, variance in pairs))

    def with_noise(self, variances: Sequence[Tensor]) -> Likelihood:
        terms = (replace(term, variance=variance) for term, variance in zip(self.terms, variances, strict=True))
        return Likelihood(self.observations, tuple(terms))

    def about(self, origin: Tensor) -> Likelihood:
        return Likelihood(self.observations, tuple(term.about(origin) for term in self.terms))

    def less(self, coefficients: Tensor) -> Observations:
        """The observations, with these coefficient images taken out of the coarse one."""
        coarse = self.coarse.observation
        degraded = mix(self.coarse.mixing, coarse.spatial(coefficients)).to(coarse.image)
        return self.observations.with_item(coarse, replace(coarse, image=coarse.image - degraded))

    def in_basis(self, basis: Tensor) -> Likelihood:
        """The same likelihood, of the v for which U = basis v."""
        terms = (replace(term, basis=term.basis @ basis, mixing=term.mixing @ basis) for term in self.terms)
        return Likelihood(self.observations, tuple(terms))

    def through_layers(self) -> Likelihood:
        """The same likelihood, in which each D is the `forward` of its layers."""
        items = [replace(item, spatial=item.spatial.through_layers()) for item in self.observations]
        terms = (replace(term, observation=item) for term, item in zip(self.terms, items, strict=True))
        return Likelihood(replace(self.observations, items=tuple(items)), tuple(terms))

    def imputed(self, coefficients: Tensor, generator: Generator) -> Likelihood:
        return Likelihood(self.observations, tuple(term.imputed(coefficients, generator) for term in self.terms))

    @property
    def coarse(self) -> Term:
        return self.terms[self.observations.coarse_index]

    @property
    def others(self) -> list[Term]:
        return [term for term in self.terms if term is not self.coarse]

    @cached_property
    def ordered(self) -> list[Term]:
        """For sums, so that the images' order cannot change the rounding, which a rough solve would magnify."""
        return [self.coarse, *sorted(self.others, key=lambda term: (term.observation.ratio, len(term.mixing)))]

    @property
    def has_nodata(self) -> bool:
        return any(term.observation.has_holes for term in self.terms)

    @property
    def two_grids(self) -> bool:
        """Whether the precision is A (x) I + B (x) D^T D, with the coarse image's D, which is solved exactly."""
        return all(term.uniform for term in self.terms) and all(
            term.observation.spatial.identity for term in self.others
        )

    def add_precision(self, coefficients: Tensor, total: Tensor) -> Tensor:
        for term in self.ordered:
            term.add_precision(coefficients, total)
        return total

    def perturbation(self, generator: Generator, white: WhiteNoise = normal) -> Tensor:
        return reduce(Tensor.add_, (term.perturbation(generator, white) for term in self.terms))
