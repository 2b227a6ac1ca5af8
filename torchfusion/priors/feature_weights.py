"""The weights of the learnt mean: ridge regression with automatic relevance determination for each family of features.

A family's prior variance is multiplied by |w|^2 / (its degrees of freedom), which is MacKay's fixed point.
See MacKay (1992), "Bayesian interpolation".
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.blocks import allocate
from ..estimation.ridge import Ridge

PENALTIES = [10 ** (step / 4) for step in range(-8, 17)]  # in units of a fixed regressor's mean square
EXTRA_REGULARISATION = 1.3  # a factor: the weights are used at a finer scale than they were fitted at
RESCALING_POWER = 0.7  # MacKay's update has 0.5; overshooting it saves rounds


@dataclass(frozen=True)
class Regression:
    """targets = a fixed + b design + noise, with one column per sample. Only b is penalised."""

    fixed: Tensor  # the last row is the constant
    design: Tensor
    targets: Tensor
    count: int  # of the samples that are not blanked out


class FeatureWeights(NamedTuple):
    weights: Tensor  # b
    fixed_weights: Tensor  # with these, `fixed` takes out of b design all that it could explain by itself
    squared_error: Tensor  # (samples,): the squared residual, pooled over the targets


def fit_feature_weights(problem: Regression, membership: Tensor, rounds: int) -> FeatureWeights:
    """Each principal component of the targets gets its own penalty, and each family of regressors its own scale.

    `membership` is (regressors, families), one-hot. The scales start equal and are updated `rounds` times.
    """
    fixed = problem.fixed
    solver = torch.linalg.pinv(fixed @ fixed.T, rtol=1e-10, hermitian=True) @ fixed
    explained = problem.design @ solver.T
    design = torch.addmm(problem.design, explained, fixed, alpha=-1, out=allocate(problem.design))
    targets = problem.targets - problem.targets @ solver.T @ fixed
    rotation = torch.linalg.eigh(targets @ targets.T).eigenvectors
    targets = rotation.T @ targets
    gram, cross, energy = design @ design.T, targets @ design.T, targets.square().sum(1) + 1e-20
    unit, count = fixed[:-1].square().mean() + 1e-12, max(problem.count - len(fixed), 1)
    importance, scale = energy / energy.sum(), torch.ones_like(gram[0])
    for _ in range(rounds + 1):
        ridge = Ridge.of(gram, scale.diag())
        penalty, left = _best_penalties(ridge, cross, energy, unit, count)
        weights, kept = ridge.weights(cross, penalty), ridge.shrinkage(penalty)
        # A family grows if its weights are larger than its degrees of freedom would be by chance.
        size = (importance * penalty * count / left) @ (weights / scale).square()
        dof = (ridge.directions / scale[:, None]).square() @ (importance @ kept)
        growth = (size @ membership + 1e-12) / (dof @ membership + 1e-12)
        scale = scale * (membership @ growth.clamp(0.1, 10) ** RESCALING_POWER)
        scale = scale / scale.max()
    residual = targets - weights @ design
    return FeatureWeights(rotation @ weights, -rotation @ weights @ explained, importance / left @ residual.square())


def _best_penalties(ridge: Ridge, cross: Tensor, energy: Tensor, unit: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For each target, the likeliest penalty and the energy that it leaves unexplained."""
    penalties = unit * energy.new_tensor(PENALTIES)
    evidence, left = ridge.evidence(cross, energy, count, penalties, 1e-9 * energy)
    # Regressors that the blur nearly erases could take huge weights, so the prior may not expect more than there is.
    best = evidence.masked_fill(unit * left > penalties[:, None] * energy, -torch.inf).argmax(0)
    return EXTRA_REGULARISATION * penalties[best], left.gather(0, best[None])[0]
