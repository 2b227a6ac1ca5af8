"""Hamiltonian Monte Carlo within Gibbs, on the paper's hierarchical model or under the adaptive prior."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.notices import ConvergenceWarning, warn
from ..core.tags import Stored
from ..core.tensors import whole_number
from ..estimation.spectral_model import SpectralModel, fit_spectral_model
from ..estimation.subspace import Subspace
from ..observations.images import Observations
from ..priors.edges import EdgePrior
from ..sampling.chains import Chains, advance, start_chains
from ..sampling.diagnostics import MIN_DRAWS
from ..sampling.gibbs import Gibbs
from ..sampling.kernels import Schedule
from ..sampling.samples import RESERVOIR
from ..sampling.summary import count_divergences, errors, measure_mixing, summarise
from .adaptive import Adaptive, AdaptiveModel, adapted_prior
from .base import Estimate, Method, PeakMemory, Run, Step, Stopped

LOGGED = ("acceptance_rate", "step_size", "potential")
PRIORS = ("paper", "adaptive")


@dataclass(frozen=True)
class PixelwiseModel(Stored, tag="pixelwise model"):
    """The hyperparameters' posterior means."""

    spectral: SpectralModel
    covariance: Tensor


@dataclass(frozen=True)
class SampledAdaptiveModel(Stored, tag="sampled adaptive model"):
    """The adaptive prior, which keeps the noise that it was fitted with, and the noise variances' posterior means."""

    adaptive: AdaptiveModel
    noise_variance: tuple[Tensor, ...]


@dataclass(frozen=True)
class HMC(Method[PixelwiseModel | SampledAdaptiveModel]):
    """Settings of the sampler. `HMC()` is the method "hmc", and `HMC.paper()` is "paper".

    It is Algorithm 1 of Wei, Dobigeon and Tourneret, "Bayesian Fusion of Multi-Band Images" (2015). Moments are
    streamed, and the traces take a few hundred numbers a sweep. The result's `diagnostics` gain these entries:

    - `"r_hat"`, `"ess"`: the worst split R-hat and effective sample size among 64 random `"pixels"`, every
      `"noise_variance"`, and every entry of the `"covariance"`.
    - `"converged"`: whether every R-hat is below `"r_hat_limit"`. That is 1.05 for one quantity, and grows with their
      number by Bonferroni's correction.
    - `"move"`: which move the acceptance rate, step size and divergences describe. It is `"collapsed"` where there is
      that move, and `"coefficients"` with an extra prior or without preconditioning. Otherwise it is `"exact draw"`,
      which is never rejected, and whose step is always pi / 2. With preconditioning, a step is tuned during burn-in for
      an acceptance of 0.8, and then fixed; that of the coefficients is an angle. Without, it follows Algorithm 3.
    - `"acceptance_rate"`, `"draws"`: of the kept sweeps, in all chains.
    - `"divergences"`: moves whose energy was not finite or rose by over 1,000, burn-in included. They are rejected.
    - `"noise_variance"`: for each image, the kept draws, (chains, draws, bands).
    - `"firm_noise_prior"`: for each image, whether its variances are held near their first estimate.
    - `"covariance"`, `"basis"`, `"subspace"`, `"eigenvalues"`: the mean of Sigma, under the paper's prior; the basis
      E; its size K; and the coarse image's eigenvalues, in units of its noise.
    - `"traces"`: every sweep of the monitored quantities, `"potential"`, `"step_size"` and `"accepted"`, as
      (chains, sweeps, ...).

    `result.sample` takes the hyperparameters of a kept sweep, and draws the scene afresh from its Gaussian. With an
    extra prior, or without preconditioning, it picks among 32 draws that the chain kept, so a large sample has repeats.

    Args:
        draws: The sweeps that each chain keeps.
        burn_in: The sweeps that it drops before them.
        subspace: The number of components K, or a share of the variance to keep (0.99 is the paper's rule).
            By default, those above the noise.
        chains: More than one start far apart, which makes R-hat a sterner test. Their draws are pooled.
        extra_prior: A differentiable function from a (bands, height, width) scene to an energy, which is added to
            the potential. The scene is in its own units. A function that returns an image is refused: sum an energy
            yourself, and use a denoiser with `DataConsistency`.
        preconditioned: Take the Gaussian precision as the mass. False is the paper's identity mass and step-size rule.
        leapfrog_steps: The fewest and the most in a move. A preconditioned move needs them only for an extra prior.
        prior: "paper" has independent pixels, whose covariance is sampled. "adaptive" is the prior of the method
            "adaptive", fitted first and then held fixed.
        fast_path: Let two matrices stand in for a separable chain of spatial layers in the image's gradient. By
            default it goes through the layers' `forward`, unless a move takes many gradients, as with
            `preconditioned=False`. The chain is the same up to rounding. The mass, the collapsed move and the
            variances' draws use the matrices either way.

    Raises:
        ValueError: If a setting is out of its range.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> images = tf.simulate(torch.rand(4, 16, 16), sensors, snr=30, seed=0)
        >>> result = tf.fuse(images, sensors, method=tf.HMC(draws=3, burn_in=1), seed=0, progress=False)
        >>> result.std.shape
        torch.Size([4, 16, 16])
    """

    draws: int = 300
    burn_in: int = 25
    subspace: int | float | None = None
    chains: int = 1
    extra_prior: Callable[[Tensor], Tensor] | None = None
    preconditioned: bool = True
    leapfrog_steps: tuple[int, int] = (4, 8)
    prior: str = "paper"
    fast_path: bool | None = None

    resumable: ClassVar[bool] = True
    reconciles: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("burn_in", 0), ("chains", 1)):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        if isinstance(self.subspace, float) and self.subspace == 1:
            raise ValueError("subspace=1.0 is ambiguous; give 1 for one component, or a share below 1 such as 0.999")
        if self.subspace is not None and not (isinstance(self.subspace, float) and 0 < self.subspace < 1):
            whole_number(self.subspace, "subspace, unless it is a share below 1,")
        if not isinstance(self.leapfrog_steps, tuple | list) or len(self.leapfrog_steps) != 2:
            raise ValueError(f"leapfrog_steps must be a pair (fewest, most), not {self.leapfrog_steps!r}")
        fewest = whole_number(self.leapfrog_steps[0], "the fewest leapfrog_steps")
        most = whole_number(self.leapfrog_steps[1], "the most leapfrog_steps", least=fewest)
        object.__setattr__(self, "leapfrog_steps", (fewest, most))
        if self.extra_prior is not None and not callable(self.extra_prior):
            raise ValueError(f"extra_prior must be a function from the scene to an energy, not {self.extra_prior!r}")
        if not isinstance(self.prior, str) or self.prior not in PRIORS:
            raise ValueError(f'prior must be "paper" or "adaptive", not {self.prior!r}; your own energy is extra_prior')
        if not isinstance(self.fast_path, bool | None):
            raise ValueError(f"fast_path must be True, False or None, not {self.fast_path!r}")

    @classmethod
    def paper(cls, **changes: Any) -> HMC:
        """The paper's Algorithms 1 to 3 at its settings.

        Args:
            **changes: Any settings that are to differ.

        Returns:
            The settings of the method "paper": 500 sweeps dropped and 500 kept, no preconditioning, and 50 to 55 leaps.

        Raises:
            ValueError: If a setting is out of its range.

        Example:
            >>> import torchfusion as tf
            >>> tf.HMC.paper(draws=100).leapfrog_steps
            (50, 55)
        """
        return replace(cls(draws=500, burn_in=500, preconditioned=False, leapfrog_steps=(50, 55)), **changes)

    @property
    def gives_std(self) -> bool:
        return self.draws > 1

    @property
    def peak_memory(self) -> PeakMemory:
        per_band, per_component, besides = Adaptive().peak_memory if self.prior == "adaptive" else (3, 23, 200)
        kept = 0 if self.preconditioned and self.extra_prior is None else RESERVOIR
        return PeakMemory(per_band, per_component + 2 * self.chains + kept, besides)  # before and after a sweep

    def estimate(self, observations: Observations, run: Run) -> Estimate:
        return self._fit_and_sample(observations, run)[0]

    def fit(self, observations: Observations, run: Run) -> PixelwiseModel | SampledAdaptiveModel:
        found, model = self._fit_and_sample(observations, run)
        noise_variance = tuple(found.noise_variance or ())
        if isinstance(model, AdaptiveModel):
            return SampledAdaptiveModel(model, noise_variance)
        return PixelwiseModel(replace(model, noise_variance=noise_variance), found.diagnostics["covariance"])

    def solve(self, observations: Observations, fitted: PixelwiseModel | SampledAdaptiveModel, run: Run) -> Estimate:
        if isinstance(fitted, SampledAdaptiveModel):
            spectral = replace(fitted.adaptive.spectral, noise_variance=fitted.noise_variance)
            prior: Tensor | EdgePrior = adapted_prior(observations, fitted.adaptive)[1]
        else:
            spectral, prior = fitted.spectral, fitted.covariance
        known = zip(observations, spectral.noise_variance, strict=True)
        items = tuple(replace(item, noise_variance=variance, noise_is_fitted=False) for item, variance in known)
        return self._sample(self._gibbs(replace(observations, items=items), spectral, prior), run)

    def _gibbs(
        self, observations: Observations, model: SpectralModel, prior: Tensor | EdgePrior | None = None
    ) -> Gibbs:
        fast_path = not self.preconditioned if self.fast_path is None else self.fast_path
        schedule = Schedule(self.preconditioned, self.leapfrog_steps, self.burn_in, fast_path)
        return Gibbs(observations, model, schedule, self.extra_prior, prior)

    def _fit_and_sample(self, observations: Observations, run: Run) -> tuple[Estimate, SpectralModel | AdaptiveModel]:
        # A checkpoint's model is not fitted again: on another machine an eigenvector may change sign, which would
        # garble the stored draws.
        if (stored := run.resume) is not None:
            self._check_settings(stored)
        if self.prior == "adaptive":
            adaptive, prior = adapted_prior(observations, None if stored is None else stored["fitted"], self.subspace)
            return self._sample(self._gibbs(observations, adaptive.spectral, prior), run, adaptive), adaptive
        if stored is None:
            model = fit_spectral_model(observations, self.subspace)
        else:
            model = SpectralModel(Subspace(**stored["subspace"]), tuple(stored["first_noise_variance"]))
        return self._sample(self._gibbs(observations, model), run), model

    def _sample(self, sampler: Gibbs, run: Run, fitted: AdaptiveModel | None = None) -> Estimate:
        """`fitted` goes into the checkpoints."""
        chains = start_chains(sampler, self.chains, run.seed) if run.resume is None else _resume(sampler, run.resume)
        try:
            for chains in advance(sampler, chains, self.burn_in + self.draws, run.seed):  # noqa: B020 (for an interrupt)
                run.report(self._step(sampler, chains, fitted))
        except KeyboardInterrupt:
            if chains.iteration == 0:
                raise
            raise Stopped(_estimate(sampler, chains)) from None
        estimate = _estimate(sampler, chains)
        if not estimate.diagnostics["converged"]:
            warn(self._advice(estimate.diagnostics), ConvergenceWarning)
        return estimate

    def _step(self, sampler: Gibbs, chains: Chains, fitted: AdaptiveModel | None) -> Step:
        latest = torch.stack([chains.trace(name)[:, -1].mean() for name in LOGGED]).tolist()
        scalars = dict(zip(LOGGED, latest, strict=True), divergences=count_divergences(chains))
        return Step(
            chains.iteration,
            self.burn_in + self.draws,
            {f"sampler/{name}": value for name, value in scalars.items()},
            lambda: _running_mean(sampler, chains),
            chains.moments.std,
            chains.states[0].noise_variance,
            lambda: {
                "settings": self._identity(),
                "extra_energy": _probe_extra_prior(sampler),
                "subspace": vars(sampler.subspace),
                "first_noise_variance": [term.variance for term in sampler.likelihood.terms],
                "move": sampler.monitored_move,
                "fitted": fitted,
                **chains.state_dict(),
            },
            lambda: _running_mixing(chains, self.burn_in),
        )

    def _identity(self) -> str:
        """What must not change between a checkpoint and its resumption. `draws` may grow."""
        return (
            f"burn_in={self.burn_in}, subspace={self.subspace}, chains={self.chains}, "
            f"preconditioned={self.preconditioned}, leapfrog_steps={self.leapfrog_steps}"
            + ("" if self.prior == "paper" else f", prior={self.prior!r}")
        )

    def _check_settings(self, stored: dict[str, Any]) -> None:
        if stored["settings"] != self._identity() or stored["iteration"] > self.burn_in + self.draws:
            raise ValueError(
                f"the checkpoint holds {stored['iteration']} sweeps with {stored['settings']}; "
                "resume with those settings and at least as many draws, or name another checkpoint"
            )

    def _advice(self, diagnostics: Mapping[str, Any]) -> str:
        if diagnostics["acceptance_rate"] == 0:
            check = "" if self.extra_prior is None else "check that extra_prior is finite and smooth, and "
            return (
                f"the chain has not converged: every kept move was rejected, and {diagnostics['divergences']} moves "
                f"diverged; {check}raise burn_in"
            )
        found = ", ".join(f"{value:.2f} for {name}" for name, value in diagnostics["r_hat"].items())
        way_out = (
            "raise draws and burn_in"
            if self.preconditioned
            else "preconditioned=True, as in method='hmc', mixes far better"
        )
        limit = diagnostics["r_hat_limit"]
        return f"the chain has not converged: split R-hat is {found}, and should be below {limit:.2f}; {way_out}"


def _resume(sampler: Gibbs, stored: dict[str, Any]) -> Chains:
    if not torch.isclose(stored["extra_energy"], _probe_extra_prior(sampler), rtol=1e-4, atol=0, equal_nan=True):
        raise ValueError("the checkpoint was made with another extra_prior; pass that one, or name another checkpoint")
    return Chains.from_state_dict(stored)


def _running_mixing(chains: Chains, burn_in: int) -> dict[str, float]:
    """By tag: R-hat and the effective sample size of the draws kept so far, for each kind of quantity and at worst."""
    if chains.iteration < burn_in + MIN_DRAWS:
        return {}
    mixing = measure_mixing(chains, burn_in)
    worst = {"sampler/r_hat": max(mixing["r_hat"].values()), "sampler/ess": min(mixing["ess"].values())}
    return worst | {f"{measure}/{name}": value for measure, each in mixing.items() for name, value in each.items()}


def _probe_extra_prior(sampler: Gibbs) -> Tensor:
    """Its energy at the prior mean tells one extra prior from another, which neither a name nor a `repr` does."""
    return sampler.extra_energy(torch.zeros_like(sampler.prior_mean)).double()


def _running_mean(sampler: Gibbs, chains: Chains) -> Tensor:
    """During burn-in, the current draw."""
    return sampler.scene(chains.moments.expected if chains.moments.count else chains.states[0].position)


def _estimate(sampler: Gibbs, chains: Chains) -> Estimate:
    diagnostics = summarise(sampler, chains)
    noise_variance, std = [draws.mean((0, 1)) for draws in diagnostics["noise_variance"]], chains.moments.std()
    return Estimate(_running_mean(sampler, chains), noise_variance, std, errors(sampler, chains), diagnostics)
