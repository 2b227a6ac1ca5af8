"""The posterior of Sigma and the sharp noise variances, with the coefficient images integrated out."""

from __future__ import annotations

import copy

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import eigh, identity_like
from ..model.hyperpriors import EXTRA_DOF, NoisePrior, covariance_scale
from ..model.likelihood import Likelihood
from ..operators.spectral import mix
from ..solvers.modes import CoarseModes

FISHER_GROUPS = 6  # the metric only needs to be roughly right, so modes of like eigenvalue are pooled


class Marginal:
    """In the modes of D D^T the pixels decouple: mode j has precision A + d_j B, and the others A.

    The parameters are one vector: the Cholesky factor of Sigma with its diagonal as logarithms, then the logarithms
    of the free noise variances of the full-resolution images. Nodata counts as filled; other blurred images are left
    out, and then it is not `exact`. A sweep differentiates the energy about five times, so all that does not depend on
    the parameters is worked out beforehand.
    """

    def __init__(self, likelihood: Likelihood, noise_priors: list[NoisePrior], modes: CoarseModes) -> None:
        observations, like = likelihood.observations, likelihood.coarse.variance
        others = [(index, item) for index, item in enumerate(observations) if index != observations.coarse_index]
        self.sharp = [index for index, item in others if item.spatial.identity]
        self.exact = (
            modes.exact and len(self.sharp) == len(others) and not any(item.approximate for item in observations)
        )
        self.has_nodata = any(observations.items[index].has_holes for index in self.sharp)
        pixels, self.size = observations.size[0] * observations.size[1], len(likelihood.coarse.gram)
        self.modes, self.kept = modes, (modes.eigenvalues.flatten() > 1e-9 * modes.eigenvalues.max()).nonzero()[:, 0]
        self.eigenvalues, self.null_modes = modes.eigenvalues.flatten()[self.kept], pixels - len(self.kept)

        self.identity = identity_like(like, self.size)
        self.lower = rows, columns = tuple(torch.tril_indices(self.size, self.size, device=like.device))
        self.covariance_scale = covariance_scale(observations.coarse)
        self.free = torch.cat([like[:0].bool(), *(noise_priors[index].free for index in self.sharp)])
        self.prior_squares = torch.cat([like[:0], *(noise_priors[index].squares for index in self.sharp)])
        self.prior_pixels = torch.cat([like[:0], *(noise_priors[index].pixels for index in self.sharp)])
        # The likelihood's and the priors' powers of |Sigma| and of each variance, less the parameters' Jacobian.
        of_covariance = (rows == columns) * (pixels + EXTRA_DOF + self.size + rows)
        self.powers = torch.cat([2 * of_covariance, pixels + self.prior_pixels[self.free]])
        self.logarithms = F.pad(rows == columns, (0, int(self.free.sum())), value=True)
        # Where the parameters lie among the factor's entries, followed by the variances.
        self.indices = torch.cat([rows * self.size + columns, self.size**2 + self.free.nonzero()[:, 0]])

        # The modes that D does not see act as one more for each sharp band, with d = 0.
        bands = len(self.free)
        self.coarse_precision = F.pad(self.eigenvalues, (0, bands + 1))
        self.counts = F.pad(torch.ones_like(self.eigenvalues), (0, bands + 1))
        self.counts[-1] = self.null_modes
        self._take_sharp_images(likelihood)
        self._take_coarse(likelihood)

    def __call__(self, parameters: Tensor) -> Tensor:
        """Minus the log density of the parameters, up to a constant. NaN where they overflow."""
        factor, variance = self._split(parameters)
        inverse = torch.linalg.solve_triangular(factor, self.identity, upper=False)
        prior_root, weighted = inverse @ self.whitener, self.mixing.T / variance
        values, vectors = eigh(torch.addmm(weighted @ self.mixing, prior_root.T, prior_root).nan_to_num(0, 0, 0))  # A
        precision = values[:, None] + self.coarse_precision  # (K, modes)
        information = vectors.T @ torch.addmm(self.coarse_information, weighted, self.sharp_modes)
        of_images = (precision.log() * self.counts - information * information / precision).sum()
        of_priors = self.covariance_scale * (inverse * inverse).sum() + (self.squares / variance).sum()
        return (of_images + of_priors + self.powers @ parameters) / 2

    def given(self, likelihood: Likelihood) -> Marginal:
        """For the same images with other noise variances, and other values at their nodata."""
        marginal = copy.copy(self)
        if self.has_nodata:
            marginal._take_sharp_images(likelihood)
        marginal._take_coarse(likelihood)
        return marginal

    def pack(self, covariance: Tensor) -> Tensor:
        values = torch.cat([torch.linalg.cholesky(covariance).flatten(), self.sharp_variance])[self.indices]
        return values.log().where(self.logarithms, values)

    def unpack(self, parameters: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Sigma, and the noise variances of every image."""
        factor, sharp_variance = self._split(parameters)
        variances = list(self.variances)
        for index, part in zip(self.sharp, sharp_variance.split([len(variances[i]) for i in self.sharp]), strict=False):
            variances[index] = part
        return factor @ factor.T, variances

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
        information.diagonal()[entries:] += self.prior_pixels[self.free] / 2
        groups = [(len(group), float(group.mean())) for group in self.eigenvalues.sort().values.chunk(FISHER_GROUPS)]
        for count, eigenvalue in [*groups, (self.null_modes, 0.0)]:
            sensing = torch.cat([self.mixing, eigenvalue**0.5 * self.identity]) @ self.unwhitener
            whitener = torch.linalg.inv(torch.linalg.cholesky(sensing @ factor @ (sensing @ factor).T + noise))
            half = whitener @ sensing @ changes @ (whitener @ sensing @ factor).T
            relative = (half + half.mT + whitener @ noise_changes @ whitener.T).flatten(1)
            information += count / 2 * relative @ relative.T
        return information

    def _split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The factor of Sigma, and the variances of all sharp bands."""
        values = (parameters * self.logarithms).exp().where(self.logarithms, parameters)
        factor, variance = self.fixed.scatter(0, self.indices, values).split([self.size**2, len(self.free)])
        return factor.view(self.size, self.size), variance

    def _take_sharp_images(self, likelihood: Likelihood) -> None:
        empty = self.identity.new_zeros(0, *likelihood.observations.size)
        sharp = torch.cat([empty, *(likelihood.terms[index].target.double() for index in self.sharp)])
        degraded = (
            self._by_mode(likelihood.coarse.observation.spatial(sharp)) if self.sharp else self.eigenvalues[None][:0]
        )
        scaled, scatter = degraded / self.eigenvalues.sqrt(), sharp.flatten(1) @ sharp.flatten(1).T
        values, vectors = torch.linalg.eigh(scatter - scaled @ scaled.T)
        self.sharp_modes = F.pad(torch.cat([scaled, vectors * values.clamp(min=0).sqrt()], 1), (0, 1))
        self.squares = (scatter.diagonal() + self.prior_squares) * self.free

    def _take_coarse(self, likelihood: Likelihood) -> None:
        """Its noise sets the basis in which B is the identity, and in which the coefficients are from here on."""
        coarse, sharp = likelihood.coarse, [likelihood.terms[index] for index in self.sharp]
        self.variances = [term.variance for term in likelihood.terms]
        self.sharp_variance = torch.cat([coarse.variance[:0], *(term.variance for term in sharp)])
        self.fixed = F.pad(self.sharp_variance, (self.size**2, 0))
        self.unwhitener = torch.linalg.cholesky(coarse.gram + 1e-9 * self.identity).T
        self.whitener = torch.linalg.solve_triangular(self.unwhitener, self.identity, upper=True)
        mixing = torch.cat(
            [self.identity[:0], *(term.mixing * term.observation.valid_bands[:, None] for term in sharp)]
        )
        self.mixing = mixing @ self.whitener
        projected = mix((coarse.whitened_mixing @ self.whitener).T, coarse.residual())
        information = self._by_mode(projected.double()) * self.eigenvalues.sqrt()
        self.coarse_information = F.pad(information, (0, len(self.free) + 1))

    def _by_mode(self, image: Tensor) -> Tensor:
        return self.modes.analyse(image).flatten(1).index_select(1, self.kept)
