"""The posterior covariance under a stationary prior with an open border, by conjugate gradients on the coarse grid.

Let V be the covariance given the sharp images alone, which the DCT makes diagonal, and F the coarse sensor in units of
its noise. Then (V^-1 + F^T F) x = r + F^T w is solved by x = V (r + F^T z), where z solves the dual (kriging) system

    (I + F V F^T) z = w - F V r.
"""

import torch
from torch import Tensor

from ..core.blocks import allocate, channel_groups, row_strips
from ..core.linalg import dot
from ..core.pixel_matrices import apply
from ..core.sharing import shared
from ..core.transforms import RealTransform, cosine_transform, line_laplacian
from ..model.likelihood import Likelihood
from ..operators.degradation import Degradation
from ..operators.separable import Separable
from ..operators.spectral import mix
from ..priors.stationary import Matern, StationaryPrior
from .channels import MATRIX_PIXELS, ChannelBasis, inverse_capacitance

LOST_STEP = 8  # units in the last place of the solution: a step this small only chases rounding error
DIRECT = 256  # pixels along a side, up to which two dense products are quicker than a DCT and D


class DualSolver:
    """For a separable D. It holds x as its DCT, and z in the `_Modes`, whose diagonal is the preconditioner."""

    @staticmethod
    def suits(likelihood: Likelihood) -> bool:
        separable = likelihood.coarse.observation.spatial.separable
        return separable and likelihood.two_grids and not likelihood.observations.periodic

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood, prior: StationaryPrior) -> None:
        coarse, self.channels = likelihood.coarse, ChannelBasis(likelihood, prior.matern)
        spatial, self.transform, dtype = coarse.observation.spatial, prior.transform, coarse.target.dtype
        sharp = torch.stack([self.channels.weights(term) for term in likelihood.others]).sum(0)
        self.variance = (prior.stiffness.to(dtype) + sharp.to(dtype)).reciprocal_()  # V
        self.bands, self.root = torch.linalg.qr(coarse.whitened_mixing @ self.channels.basis)
        self.modes = shared(
            (spatial, prior.matern.offset, dtype), lambda: _Modes(spatial, self.transform, prior.matern, dtype)
        )
        alike = max(self.channels.nullity - 1, 0)  # the channels of the null space have one V
        power = self.modes.power(self.variance[alike:])
        power = torch.cat([power[:1].expand(alike, -1, -1), power])
        self.preconditioner = allocate(self.root, (len(self.root), len(self.root), *power.shape[1:]))
        for rows in row_strips(power, pixels=MATRIX_PIXELS):
            self.preconditioner[:, :, rows] = inverse_capacitance(self.root, power[:, rows])

    def solve(self, rhs: Tensor, data: Tensor | None, tolerance: float, iterations: int) -> tuple[Tensor, bool]:
        """x for r = `rhs` and w = `data`, and whether its error fell to `tolerance` of it, in the posterior's norm.

        F^T w could be part of r, but the steps would then have to cancel it, which takes twice as many.
        With `data`, r must come from the sharp images alone, and so is zero in the channels that they cannot see.
        """
        solution, energy, first = self.channels.split(rhs), 0.0, 0 if data is None else self.channels.nullity
        solution[:first] = 0
        rest, variance = solution[first:], self.variance[first:]
        fitted = rest.new_zeros(len(solution), *self.preconditioner.shape[2:])
        for group in channel_groups(rest):
            amplitudes = self.transform.analyse(rest[group])
            energy += float(dot(amplitudes, torch.mul(amplitudes, variance[group], out=rest[group])))
            fitted[first:][group] = self.modes.sampled(rest[group])
        fitted = mix(self.root, fitted.double())
        residual = -fitted if data is None else self.modes.basis(mix(self.bands.T, data.double())) - fitted
        converged = self._iterate(solution, energy, fitted, residual, tolerance, iterations)
        for group in channel_groups(solution):
            solution[group] = self.transform.synthesise(solution[group])
        return self.channels.join_(solution), converged

    @torch.inference_mode()  # spares each small operation its bookkeeping; no tensor made here outlives it
    def _iterate(
        self, solution: Tensor, energy: float, fitted: Tensor, residual: Tensor, tolerance: float, iterations: int
    ) -> bool:
        """The `solution` starts at V r. Its `energy` is x^T V^-1 x, and `fitted` is F x."""
        direction, change, size = torch.zeros_like(fitted), allocate(solution), 1.0
        lost = LOST_STEP * torch.finfo(change.dtype).eps
        for _ in range(iterations):
            if not _energy(residual) > tolerance**2 * (energy + _energy(fitted)):
                return True
            preconditioned = apply(self.preconditioner, residual)
            size, previous = float(dot(residual, preconditioned)), size
            direction = preconditioned.add_(direction, alpha=size / previous)
            fitted_change = self._kriged(direction, out=change)
            change_energy = float(dot(direction, fitted_change))
            step = float(dot(residual, direction)) / (_energy(direction) + change_energy)
            energy += step * (2 * float(dot(direction, fitted)) + step * change_energy)
            solution.add_(change, alpha=step)
            fitted.add_(fitted_change, alpha=step)
            residual.sub_(fitted_change.add_(direction), alpha=step)
            if step**2 * change_energy < lost**2 * energy:
                return True
        return False

    def _kriged(self, dual: Tensor, out: Tensor) -> Tensor:
        """F V F^T z. V F^T z goes to `out`."""
        coarse = mix(self.root.T, dual).to(out)
        for group in channel_groups(out):
            torch.mul(self.modes.spread(coarse[group]), self.variance[group], out=out[group])
            coarse[group] = self.modes.sampled(out[group])
        return mix(self.root, coarse.double())


class _Modes:
    """Along each axis, the eigenvectors of a smooth field's covariance as D sees it."""

    def __init__(self, spatial: Degradation, transform: RealTransform, matern: Matern, dtype: torch.dtype) -> None:
        matrices, modes, cosines = (spatial.matrices.rows, spatial.matrices.columns), [], []
        for matrix, line in zip(matrices, transform.frequencies(), strict=True):
            sampled = cosine_transform(matrix[:, None])[:, 0]
            modes.append(torch.linalg.eigh(sampled / (matern.offset + line_laplacian(line)) @ sampled.T).eigenvectors.T)
            cosines.append(modes[-1] @ sampled)
        self.spatial, self.transform, self.basis = spatial, transform, Separable(*modes)
        self.power = Separable(*(each.square() for each in cosines))
        self.direct = [each.to(dtype) for each in cosines] if max(spatial.size) <= DIRECT else None

    def sampled(self, amplitudes: Tensor) -> Tensor:
        """D, from the DCT to the modes."""
        if self.direct:
            return self.direct[0] @ (amplitudes @ self.direct[1].T)
        return self.basis(self.spatial(self.transform.synthesise(amplitudes)))

    def spread(self, modes: Tensor) -> Tensor:
        """Its adjoint."""
        if self.direct:
            return self.direct[0].T @ modes @ self.direct[1]
        return self.transform.analyse(self.spatial.adjoint(self.basis.adjoint(modes)))


def _energy(image: Tensor) -> float:
    return float(torch.linalg.vector_norm(image)) ** 2
