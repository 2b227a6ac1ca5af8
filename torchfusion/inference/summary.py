"""The diagnostics of a run of the sampler."""

from __future__ import annotations

import math
from typing import Any

import torch

from .chains import Chains
from .diagnostics import MIN_DRAWS, effective_sample_size, split_r_hat
from .gibbs import Gibbs

R_HAT_LIMIT = 1.05
MONITORED = ("pixels", "noise_variance", "covariance")


def summarise(gibbs: Gibbs, chains: Chains) -> dict[str, Any]:
    """Traces are (chains, sweeps, ...). A run that stopped during burn-in is described by its last sweep."""
    first = min(gibbs.schedule.burn_in, chains.iteration - 1)
    kept = {name: chains.trace(name, first) for name in MONITORED}
    enough = chains.iteration - first >= MIN_DRAWS
    r_hat = {name: float(split_r_hat(draws).max()) if enough else math.nan for name, draws in kept.items()}
    size = len(gibbs.subspace)
    lower = gibbs.subspace.basis.new_zeros(size, size)
    lower[tuple(torch.tril_indices(size, size, device=lower.device))] = kept["covariance"].mean((0, 1))
    return {
        "converged": all(value < R_HAT_LIMIT for value in r_hat.values()),
        "r_hat": r_hat,
        "ess": {
            name: float(effective_sample_size(draws).min()) if enough else math.nan for name, draws in kept.items()
        },
        "draws": chains.moments.count,
        "acceptance_rate": float(chains.trace("accepted", first).mean()),
        "divergences": int(chains.trace("divergent").sum()),
        "subspace": size,
        "eigenvalues": gibbs.subspace.eigenvalues,
        "basis": gibbs.subspace.basis,
        "covariance": lower + lower.tril(-1).T,
        "noise_variance": list(kept["noise_variance"].split([len(v) for v in gibbs.first_noise], -1)),
        "traces": {name: chains.trace(name) for name in chains.traces},
    }
