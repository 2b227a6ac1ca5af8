"""Running chains side by side, and what is recorded of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.randomness import make_generator
from .gibbs import Gibbs, State
from .moments import Moments
from .samples import offered
from .step_size import StepSize

PROBES = 64  # values of the scene, chosen at random, whose whole traces are kept for R-hat and effective sample size
_START, _SWEEP, _PROBE = range(3)  # random streams


@dataclass(frozen=True)
class Chains:
    """All that a run has found after `iteration` sweeps. It is replaced whole, so Ctrl-C cannot leave it torn."""

    iteration: int
    states: list[State]
    moments: Moments  # over all chains, after burn-in
    traces: dict[str, Tensor]  # each (chains, sweeps, ...), valid up to `iteration`
    reservoir: Sequence[Tensor] = ()  # some of the kept draws, unless they can be made afresh

    def trace(self, name: str, first: int = 0) -> Tensor:
        return self.traces[name][:, first : self.iteration]

    def state_dict(self) -> dict[str, Any]:
        """Plain containers and tensors only."""
        states = [
            {name: vars(value) if isinstance(value, StepSize) else value for name, value in vars(state).items()}
            for state in self.states
        ]
        traces = {name: self.trace(name).clone() for name in self.traces}
        return vars(self) | {"states": states, "moments": vars(self.moments), "traces": traces}

    @staticmethod
    def from_state_dict(stored: dict[str, Any]) -> Chains:
        states = [
            State(**state | {name: StepSize(**state[name]) for name in ("step_size", "collapsed_step_size")})
            for state in stored["states"]
        ]
        moments = Moments(**stored["moments"])
        return Chains(stored["iteration"], states, moments, stored["traces"], stored["reservoir"])


def start_chains(sampler: Gibbs, count: int, seed: int) -> Chains:
    device = sampler.prior_mean.device
    states = [sampler.start(make_generator(device, seed, _START, chain), dispersed=count > 1) for chain in range(count)]
    return Chains(0, states, Moments.empty(states[0].position, len(sampler.subspace.mean)), {})


def advance(sampler: Gibbs, chains: Chains, sweeps: int, seed: int) -> Iterator[Chains]:
    """The chains after each sweep, up to `sweeps`. Each sweep has its own random stream, so a run resumes exactly."""
    device, basis = sampler.prior_mean.device, sampler.subspace.basis
    generator = make_generator(device, seed, _PROBE)
    bands, pixels = (
        torch.randint(limit, (PROBES,), generator=generator, device=device)
        for limit in (len(basis), sampler.prior_mean[0].numel())
    )
    probe_basis, probe_origin = basis[bands].T, sampler.prior_mean.flatten(1)[:, pixels]
    lower = tuple(torch.tril_indices(*sampler.first_covariance.shape, device=device))
    traces: dict[str, Tensor] = {}
    for iteration in range(chains.iteration + 1, sweeps + 1):
        states, moments, reservoir = [], chains.moments, chains.reservoir
        for chain, previous in enumerate(chains.states):
            generator = make_generator(device, seed, _SWEEP, chain, iteration)
            state, (move, potential, collapsed) = sampler.sweep(previous, iteration, generator)
            states.append(state)
            if iteration > sampler.schedule.burn_in:
                moments = moments.including(
                    move.position, move.position if move.expected is None else move.expected, basis
                )
                if not sampler.draws_exactly:
                    reservoir = offered(reservoir, move.position, moments.count, generator)
            probed = ((state.position.flatten(1)[:, pixels] + probe_origin) * probe_basis).sum(0)
            shown, size = (move, state.step_size) if collapsed is None else (collapsed, state.collapsed_step_size)
            values: dict[str, Any] = {
                "accepted": shown.accepted,
                "divergent": shown.divergent,
                "acceptance_rate": size.acceptance_rate,
                "step_size": size.value,
                "potential": potential,
                "pixels": probed + sampler.subspace.mean[bands],
                "noise_variance": torch.cat(state.noise_variance),
            }
            if len(state.covariance):
                values["covariance"] = state.covariance[lower]
            for name, value in values.items():
                if name not in traces:
                    traces[name] = basis.new_zeros(len(chains.states), sweeps, *getattr(value, "shape", ()))
                    if chains.iteration:
                        traces[name][:, : chains.iteration] = chains.trace(name)
                traces[name][chain, iteration - 1] = value
        chains = Chains(iteration, states, moments, traces, reservoir)
        yield chains
