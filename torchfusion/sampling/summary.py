"""What a run of the sampler has found besides its moments: the diagnostics, and a way to draw again."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from .chains import Chains
from .diagnostics import MIN_DRAWS, effective_sample_size, r_hat_limit, split_r_hat
from .gibbs import Gibbs
from .samples import ChainError, FreshDraws, KeptDraws

MONITORED = ("pixels", "noise_variance", "covariance")


def summarise(sampler: Gibbs, chains: Chains) -> dict[str, Any]:
    """Traces are (chains, sweeps, ...). A run that stopped during burn-in is described by its last sweep."""
    first = min(sampler.schedule.burn_in, chains.iteration - 1)
    acceptance_rate, mixing = float(chains.trace("accepted", first).nanmean()), measure_mixing(chains, first)
    watched = sum(chains.traces[name].shape[-1] for name in mixing["r_hat"])
    limit = r_hat_limit(len(chains.states), watched)
    summary = {
        "converged": acceptance_rate > 0 and all(value < limit for value in mixing["r_hat"].values()),
        "r_hat_limit": limit,
        **mixing,
        "draws": chains.moments.count,
        "move": sampler.monitored_move,
        "acceptance_rate": acceptance_rate,
        "divergences": count_divergences(chains),
        "subspace": len(sampler.subspace),
        "eigenvalues": sampler.subspace.eigenvalues,
        "basis": sampler.subspace.basis,
        "noise_variance": _noise_variances(sampler, chains, first),
        "firm_noise_prior": [prior.firm for prior in sampler.noise_priors],
        "traces": {name: chains.trace(name) for name in chains.traces},
    }
    if "covariance" in chains.traces:
        summary["covariance"] = _covariances(sampler, chains, first).mean(0)
    return summary


def errors(sampler: Gibbs, chains: Chains) -> Callable[[Generator], Tensor] | None:
    """Draws of the scene, less its mean. None if no sweep was kept."""
    if not chains.moments.count:
        return None
    if sampler.draws_exactly:
        first = sampler.schedule.burn_in
        noise = [draws.flatten(0, 1) for draws in _noise_variances(sampler, chains, first)]
        source = FreshDraws(sampler.gaussians, _covariances(sampler, chains, first), noise).draw
    else:
        source = KeptDraws(chains.reservoir).draw
    return ChainError(source, chains.moments.expected, sampler.subspace.basis).draw


def _noise_variances(sampler: Gibbs, chains: Chains, first: int) -> list[Tensor]:
    """For each image, (chains, sweeps, bands)."""
    return list(chains.trace("noise_variance", first).split([len(each) for each in sampler.first_noise], -1))


def _covariances(sampler: Gibbs, chains: Chains, first: int) -> Tensor:
    """(sweeps of all chains, K, K), from the trace of their lower triangles. Under a prior with no Sigma, K is 0."""
    shape = sampler.first_covariance.shape
    lower = sampler.first_covariance.new_zeros(chains.trace("potential", first).numel(), *shape)
    if "covariance" in chains.traces:
        lower[:, *torch.tril_indices(*shape, device=lower.device)] = chains.trace("covariance", first).flatten(0, 1)
    return lower + lower.tril(-1).mT


def measure_mixing(chains: Chains, first: int) -> dict[str, dict[str, float]]:
    """The worst "r_hat" and "ess" of each kind of quantity, leaving out the `first` sweeps. NaN for too few draws."""
    kept = {name: chains.trace(name, first) for name in MONITORED if name in chains.traces}
    return {
        "r_hat": {name: _worst(split_r_hat, draws, max) for name, draws in kept.items()},
        "ess": {name: _worst(effective_sample_size, draws, min) for name, draws in kept.items()},
    }


def count_divergences(chains: Chains) -> int:
    """In all chains, burn-in included."""
    return int(chains.trace("divergent").nansum())


def _worst(measure: Callable[[Tensor], Tensor], draws: Tensor, worse: Callable[[list[float]], float]) -> float:
    """A few quantities at a time, which bounds the memory that a long chain needs here."""
    if draws.shape[1] < MIN_DRAWS:
        return math.nan
    return worse(torch.cat([measure(part) for part in draws.split(16, -1)]).tolist())
