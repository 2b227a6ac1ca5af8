"""The paper's priors on Sigma and on the noise variances, and their conjugate draws."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..randomness import normal
from .likelihood import Likelihood
from .linalg import identity_like
from .noise import noise_floor
from .observations import Observation

EXTRA_FREEDOM = 3  # Sigma ~ inverse-Wishart(Psi, eta = K + 3)
# The paper's 1 / s^2 prior leaves the posterior improper at zero, where a weakly identified variance would drift.
# An inverse-gamma prior worth this many pixels, around the first estimate, stops that and changes nothing else.
NOISE_PRIOR_PIXELS = 2


@dataclass(frozen=True)
class NoisePrior:
    """s^2 ~ inverse-gamma(NOISE_PRIOR_PIXELS / 2, squares / 2) for each band that is `free`. The others are known."""

    squares: Tensor
    free: Tensor

    @staticmethod
    def for_each(likelihood: Likelihood, free: bool) -> list[NoisePrior]:
        return [
            NoisePrior(
                NOISE_PRIOR_PIXELS * term.variance + term.observation.counts * noise_floor(term.observation),
                term.observation.live & (free and term.observation.noise_variance is None),
            )
            for term in likelihood.terms
        ]


def covariance_scale(anchor: Observation) -> Tensor:
    """Psi is this times the identity. The paper's Psi = I needs a unit: ours is the variance of scene pixels that
    the anchor would show as strongly as its own noise. A smaller one lets weak components collapse to zero."""
    return anchor.counts.new_ones(()) if anchor.spatial is None else 1 / anchor.spatial.stencil.taps.square().sum()


def chi_square(freedom: Tensor, generator: Generator) -> Tensor:
    # torch.distributions takes no generator; this is the function that it calls.
    return 2 * torch._standard_gamma(freedom / 2, generator=generator)


def draw_inverse_gamma(count: Tensor, squares: Tensor, generator: Generator) -> Tensor:
    """Variances from inverse-gamma(count / 2, squares / 2)."""
    return squares / chi_square(count, generator)


def draw_inverse_wishart(freedom: float, scale: Tensor, generator: Generator) -> Tensor:
    """A covariance from inverse-Wishart(scale, freedom), by Bartlett's decomposition."""
    diagonal = chi_square(freedom - torch.arange(len(scale), dtype=scale.dtype, device=scale.device), generator).sqrt()
    bartlett = normal(scale, generator).tril(-1) + diagonal.diag()
    root = torch.linalg.solve_triangular(bartlett, torch.linalg.cholesky(scale).T, upper=False)
    return root.T @ root


def draw_covariance(position: Tensor, scale: Tensor, generator: Generator) -> Tensor:
    """Sigma given the coefficients' departures from their prior mean."""
    pixels = position.flatten(1).double()
    scatter = pixels @ pixels.T + scale * identity_like(pixels)
    return draw_inverse_wishart(pixels.shape[1] + len(pixels) + EXTRA_FREEDOM, scatter, generator)


def draw_noise(
    likelihood: Likelihood, priors: list[NoisePrior], position: Tensor, generator: Generator
) -> list[Tensor]:
    """Each band's noise variance given the coefficients."""
    variances = []
    for term, prior in zip(likelihood.terms, priors, strict=True):
        squares = term.residual(position).square().sum(-1).sum(-1, dtype=torch.float64) * term.variance
        drawn = draw_inverse_gamma(term.observation.counts + NOISE_PRIOR_PIXELS, squares + prior.squares, generator)
        variances.append(torch.where(prior.free, drawn, term.variance))
    return variances
