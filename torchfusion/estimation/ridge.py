"""Ridge regression: w = argmin |y - w x|^2 + penalty w P^-1 w^T, for any number of targets y and penalties at once.

One eigendecomposition serves them all. A penalty is chosen by marginal likelihood (`evidence`), or by generalised
cross-validation (`regress`). All is float64, and works from moments: gram = x x^T, cross = y x^T, energy = |y|^2.
The first is from MacKay (1992), "Bayesian interpolation"; the second from Golub, Heath and Wahba (1979), "Generalized
cross-validation as a method for choosing a good ridge parameter".
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import identity_like
from ..core.spectra import Spectra

RIDGES = tuple(10 ** (step / 2) for step in range(-12, 3))  # on the guide's correlation matrix: 1e-6 to 10
DOF_COST = 1.4  # the usual correction for plain cross-validation's habit of fitting small samples too closely


@dataclass(frozen=True)
class Ridge:
    """The regressors' principal `directions` under the prior P, as columns, and their `strengths`, weakest first."""

    strengths: Tensor
    directions: Tensor

    @staticmethod
    def of(gram: Tensor, root: Tensor) -> Ridge:
        """P = root root^T."""
        strengths, vectors = torch.linalg.eigh(root.T @ gram @ root)
        return Ridge(strengths.clamp(min=0), root @ vectors)

    def weights(self, cross: Tensor, penalty: Tensor) -> Tensor:
        """(targets, regressors), with one `penalty` for each target."""
        return cross @ self.directions / (self.strengths + penalty[:, None]) @ self.directions.T

    def shrinkage(self, penalties: Tensor) -> Tensor:
        """(penalties, directions): the share of each direction that is kept. Their sum is the degrees of freedom."""
        return self.strengths / (self.strengths + penalties[:, None])

    def evidence(
        self, cross: Tensor, energy: Tensor, count: float, penalties: Tensor, least: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The log Bayes factor over w = 0, and the energy left (at `least` that), both (penalties, targets)."""
        explained = (1 / (self.strengths + penalties[:, None])) @ (cross @ self.directions).square().T
        left = (energy - explained).clamp(min=least)
        complexity = (self.strengths / penalties[:, None]).log1p().sum(1, keepdim=True)
        return (count * (energy / left).log() - complexity) / 2, left


def regress(target: Tensor, guide: Tensor, valid: Tensor | None, samples: Tensor) -> tuple[Tensor, Tensor]:
    """G = Cyx Cxx^-1, and the covariance Cyy - G Cxy of what it leaves, over the `valid` pixels. Both are float64.

    `samples` counts the coarse pixels behind them. With few, a plain fit amplifies the guide's noise by 10 dB or more,
    so each row of G gets the ridge that generalised cross-validation prefers.
    """
    size, covariance = len(target), Spectra.of(torch.cat([target, guide]), valid).covariance
    cross, own = covariance[:size, size:], covariance[size:, size:]
    ridge = Ridge.of(own, torch.where(own.diagonal() > 0, own.diagonal().rsqrt(), 0).diag())
    penalties = own.new_tensor(RIDGES)
    kept = ridge.shrinkage(penalties)
    explained = (2 - kept) / (ridge.strengths + penalties[:, None]) @ (cross @ ridge.directions).square().T
    left, dof = covariance.diagonal()[:size] - explained, samples - 1 - DOF_COST * kept.sum(1, keepdim=True)
    best = torch.where(dof > 0, left / dof.square(), torch.inf).argmin(0) if (dof > 0).any() else -1
    gain = ridge.weights(cross, penalties[best].expand(size))
    leftover = torch.cat([identity_like(gain, size), -gain], 1)
    return gain, leftover @ covariance @ leftover.T
