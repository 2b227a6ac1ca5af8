"""The posterior of Sigma and the sharp noise variances, with the coefficient images integrated out."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .hyperpriors import EXTRA_FREEDOM, NOISE_PRIOR_PIXELS, NoisePrior, covariance_scale
from .likelihood import Likelihood
from .linalg import identity_like
from .modes import CoarseModes

FISHER_GROUPS = 6  # the metric only needs to be roughly right, so modes of like eigenvalue are pooled


class _Conditional(NamedTuple):
    """The coefficients' posterior at one value of the parameters, in the eigenbasis of A."""

    factor: Tensor  # of Sigma
    inverse: Tensor  # of the factor
    variance: Tensor  # of the sharp bands
    values: Tensor
    vectors: Tensor
    gain: Tensor  # (K, sharp bands): from a sharp pixel to its pull
    by_mode: Tensor  # (K, modes): the precision
    pull: Tensor  # (K, modes): the precision times the mean


class Marginal:
    """In the modes of D D^T the pixels decouple: mode j has precision A + d_j B, and the others A.

    The parameters are one vector: the Cholesky factor of Sigma with its diagonal as logarithms, then the logarithms
    of the free noise variances of the full-resolution images. Holes count as filled; other blurred images are left out.
    """

    def __init__(self, likelihood: Likelihood, noise_priors: list[NoisePrior], modes: CoarseModes) -> None:
        anchor, self.variances = likelihood.anchor, [term.variance for term in likelihood.terms]
        self.sharp = [
            i for i, term in enumerate(likelihood.terms) if term is not anchor and not term.observation.spatial
        ]
        terms, priors = [likelihood.terms[i] for i in self.sharp], [noise_priors[i] for i in self.sharp]
        size, like = likelihood.observations.size, anchor.variance
        self.pixels, self.size = size[0] * size[1], len(anchor.gram)
        self.lower = tuple(torch.tril_indices(self.size, self.size, device=like.device))
        self.covariance_scale = covariance_scale(anchor.observation)
        self.free = torch.cat([like[:0].bool(), *(prior.free for prior in priors)])
        self.free_bands = self.free.nonzero()[:, 0]
        # The likelihood's and the prior's powers of |Sigma|, less the Jacobian of the parameters.
        self.powers = self.pixels + EXTRA_FREEDOM + self.size + torch.arange(self.size, device=like.device).double()
        self.sharp_variance = torch.cat([like[:0], *(term.variance for term in terms)])

        # From here on, coefficients are in the basis in which B is the identity.
        self.identity = identity_like(like, self.size)
        self.unwhitener = torch.linalg.cholesky(anchor.gram + 1e-9 * self.identity).T
        self.whitener = torch.linalg.solve_triangular(self.unwhitener, self.identity, upper=True)
        self.mixing = (
            torch.cat([self.identity[:0], *(t.mixing * t.observation.live[:, None] for t in terms)]) @ self.whitener
        )
        seen = modes.eigenvalues > 1e-9 * modes.eigenvalues.max()
        self.eigenvalues = modes.eigenvalues[seen]
        whitened_basis = (anchor.whitened_mixing @ self.whitener).to(anchor.target)
        coarse = modes.analyse((whitened_basis.T @ anchor.residual().flatten(1)).unflatten(1, seen.shape).double())
        self.coarse_pull = coarse[:, seen] * self.eigenvalues.sqrt()
        sharp = torch.cat([like.new_zeros(0, *size), *(term.target.double() for term in terms)])
        degraded = modes.analyse(anchor.observation.degrade(sharp))[:, seen] if terms else coarse[:0, seen]
        self.sharp_modes = degraded / self.eigenvalues.sqrt()
        scatter = sharp.flatten(1) @ sharp.flatten(1).T
        self.squares = scatter.diagonal() + torch.cat([like[:0], *(prior.squares for prior in priors)])
        self.unseen_modes = self.pixels - len(self.eigenvalues)
        self.unseen_scatter = scatter - self.sharp_modes @ self.sharp_modes.T

    def pack(self, covariance: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(covariance)
        entries = (factor.tril(-1) + factor.diagonal().log().diag())[self.lower]
        return torch.cat([entries, self.sharp_variance[self.free].log()])

    def unpack(self, parameters: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Sigma, and the noise variances of every image."""
        factor, sharp_variance = self._split(parameters)
        variances = list(self.variances)
        for index, part in zip(self.sharp, sharp_variance.split([len(variances[i]) for i in self.sharp]), strict=False):
            variances[index] = part
        return factor @ factor.T, variances

    def __call__(self, parameters: Tensor) -> Tensor:
        """Minus the log density of the parameters, up to a constant. NaN where they overflow."""
        at = self._condition(parameters)
        unseen = self.unseen_modes * at.values.log() - ((at.gain @ self.unseen_scatter) * at.gain).sum(1) / at.values
        of_images = (at.by_mode.log() - at.pull.square() / at.by_mode).sum() + unseen.sum()
        of_covariance = 2 * self.powers @ at.factor.diagonal().log() + self.covariance_scale * at.inverse.square().sum()
        of_noise = (self.pixels + NOISE_PRIOR_PIXELS) * at.variance.log() + self.squares / at.variance
        return (of_images + of_covariance + (of_noise * self.free).sum()) / 2

    def gradient(self, parameters: Tensor) -> Tensor:
        """By Fisher's identity, from the coefficients' expected moments. Autograd takes thrice as long."""
        at = self._condition(parameters)
        means, unseen_gain = at.pull / at.by_mode, at.gain / at.values[:, None]
        unseen_cross = unseen_gain @ self.unseen_scatter
        cross = at.vectors @ torch.addmm(unseen_cross, means, self.sharp_modes.T)
        scatter = torch.addmm(unseen_cross @ unseen_gain.T, means, means.T)
        scatter.diagonal().add_(at.by_mode.reciprocal().sum(1) + self.unseen_modes / at.values)
        scatter = at.vectors @ scatter @ at.vectors.T

        misfit = self.squares + (self.mixing * (self.mixing @ scatter - 2 * cross.T)).sum(1)
        by_noise = (self.pixels + NOISE_PRIOR_PIXELS - misfit / at.variance) / 2
        spread = self.whitener @ scatter @ self.whitener.T + self.covariance_scale * self.identity
        by_factor = -at.inverse.T @ (at.inverse @ spread @ at.inverse.T)
        by_factor.diagonal().mul_(at.factor.diagonal()).add_(self.powers)
        return torch.cat([by_factor[self.lower], by_noise[self.free_bands]])

    def information(self, parameters: Tensor) -> Tensor:
        """The expected curvature of the energy: the likelihood's Fisher information, and the priors'."""
        factor, variance = self._split(parameters)
        entries, bands = len(self.lower[0]), len(variance)
        changes = factor.new_zeros(len(parameters), self.size, self.size)  # of the factor, by each parameter
        scale = torch.where(self.lower[0] == self.lower[1], factor[self.lower], 1)
        changes[torch.arange(entries, device=factor.device), *self.lower] = scale
        noise = torch.cat([variance, variance.new_ones(self.size)]).diag()
        noise_changes = factor.new_zeros(len(parameters), *noise.shape)
        noise_changes[entries:] = torch.diag_embed(noise[:bands][self.free])

        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        of_prior = (inverse @ changes @ inverse).flatten(1)
        information = 2 * self.covariance_scale * of_prior @ of_prior.T
        information.diagonal()[entries:] += NOISE_PRIOR_PIXELS / 2
        groups = [(len(group), float(group.mean())) for group in self.eigenvalues.sort().values.chunk(FISHER_GROUPS)]
        for count, eigenvalue in [*groups, (self.unseen_modes, 0.0)]:
            seen = torch.cat([self.mixing, eigenvalue**0.5 * self.identity]) @ self.unwhitener
            whitener = torch.linalg.inv(torch.linalg.cholesky(seen @ factor @ (seen @ factor).T + noise))
            half = whitener @ seen @ changes @ (whitener @ seen @ factor).T
            relative = (half + half.mT + whitener @ noise_changes @ whitener.T).flatten(1)
            information += count / 2 * relative @ relative.T
        return information

    def _condition(self, parameters: Tensor) -> _Conditional:
        factor, variance = self._split(parameters)
        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        prior_root, weighted = inverse @ self.whitener, self.mixing.T / variance
        sharp_precision = torch.addmm(weighted @ self.mixing, prior_root.T, prior_root)  # A
        values, vectors = torch.linalg.eigh(sharp_precision.nan_to_num(0, 0, 0))
        gain = vectors.T @ weighted
        pull = torch.addmm(vectors.T @ self.coarse_pull, gain, self.sharp_modes)
        return _Conditional(factor, inverse, variance, values, vectors, gain, values[:, None] + self.eigenvalues, pull)

    def _split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        entries = len(self.lower[0])
        factor = torch.zeros_like(self.identity).index_put_(self.lower, parameters[:entries])
        factor.diagonal().exp_()
        return factor, self.sharp_variance.index_copy(0, self.free_bands, parameters[entries:].exp())
