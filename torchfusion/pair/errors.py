"""What in the coarse residual is not the scene:  residual = r + n + o.

r is the scene that the sharp image does not explain, and has passed through the blur. n is white noise. o is local:
cov(o_i) = slip G_i G_i' + border outside_i mean(G G') / 2, for a pixel that is still a little off its place, where
the scene's gradient is G_i, or that saw past the border. Deconvolution would turn o into rings, so its posterior mean
is taken off. The variances follow MacKay's fixed point, as the displacement's do.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.conjugate_gradients import conjugate_gradients
from ..core.randomness import make_generator, normal
from ..core.tags import Stored
from ..estimation.periodogram import Periodogram
from ..operators.filters import smooth
from ..operators.spectral import mix
from .displacement import TWINS, Displacement, mackay_factor

ROUNDS, OVER_RELAXATION = 6, 1.5  # the latter on the two variances that the rule moves slowly
STEPS, ROUGH, FINE = 30, 3e-2, 1e-2  # of conjugate gradients: only the last solve reaches the image
SLIP_SD, MOST_SLIP_SD = 0.03, 0.07  # coarse pixels: what registration leaves; more would explain real edges away
LEAST_NOISE, ROUNDING = 1e-3, 1e-4  # shares that keep the covariance positive definite in float32
BORDER, MOST_BORDER = 1.0, 3.0  # at 1, the scene goes on past the edge with its usual gradient


@dataclass(frozen=True)
class ErrorVariances(Stored, tag="local error variances"):
    """For components whose unit is the most noise that they can have."""

    scene: Tensor  # (components, spectra)
    noise: Tensor  # (components,)
    typical: Tensor  # mean(G G') / 2
    slip: float = SLIP_SD**2
    border: float = BORDER

    @property
    def pooled_noise(self) -> Tensor:
        """No less than the median, since one component's may fit far too low."""
        return self.noise.maximum(self.noise.quantile(0.5)).double()


class LocalErrors:
    """`gradient` is G, per coarse pixel; `outside` is in coarse pixels squared. `spectra` start with the white one."""

    def __init__(
        self, residual: Tensor, gradient: Tensor, outside: Tensor, valid: Tensor, grid: Periodogram, spectra: Tensor
    ) -> None:
        self.residual = (residual - residual.mean((1, 2), keepdim=True)).float()
        self.gradient, self.outside = (gradient * valid).float(), (outside * valid).float()
        self.valid, self.grid, self.spectra = valid, grid, spectra
        self._solution: Tensor | None = None

    def fit(self, displacement: Displacement) -> ErrorVariances:
        levels = self.grid.fit(self.grid.power(self.residual), self.spectra).float()
        gradients = self.gradient.flatten(2)
        typical = (gradients @ gradients.mT).mean(0) / self.valid.sum()
        typical += (ROUNDING * typical.diagonal() + 1e-30).diag()
        found = ErrorVariances(levels[:, 1:], levels[:, 0].clamp(LEAST_NOISE, 1), typical)
        root = torch.linalg.cholesky(typical.double())
        generator, counts = make_generator(typical.device, 1), (len(typical), len(typical), 2, len(typical))
        scene, noise, slip, border = (normal(typical, generator, (TWINS, n, *self.valid.shape)) for n in counts)
        for _ in range(ROUNDS):
            twins = self.grid.transform.synthesise(self._scene(found).sqrt() * scene)
            twins += found.noise.sqrt()[:, None, None] * noise + found.slip**0.5 * self._displaced(slip)
            twins += (found.border * self.outside).sqrt() * mix(root, border)
            found = self._updated(
                found, self._solve(found, torch.cat([self.residual[None], twins]), ROUGH), displacement
            )
        assert self._solution is not None
        self._solution = self._solution[:1]
        return found

    def posterior_mean(self, variances: ErrorVariances) -> Tensor:
        """E[o] = cov(o) C^-1 residual, where C is the sum of the three covariances."""
        return self._local(variances, self._solve(variances, self.residual[None], FINE))[0]

    def _updated(self, old: ErrorVariances, dual: Tensor, displacement: Displacement) -> ErrorVariances:
        """Slip is white, so its control is the same term in the smoothed residual."""
        dual = dual * self.valid
        by_spectrum = self.grid.transform.analyse(dual).square().flatten(2) @ self.spectra[1:].flatten(1).T.float()
        rough, broad = (self._along_gradient(each).square().sum((1, 2, 3)) for each in (dual, smooth(smooth(dual))))
        slip = float(displacement.controlled(rough, broad)) ** OVER_RELAXATION
        border = float(mackay_factor((self.outside * dual * mix(old.typical, dual)).sum((1, 2, 3)).clamp(min=0)))
        return replace(
            old,
            scene=old.scene * mackay_factor(by_spectrum),
            noise=(old.noise * mackay_factor(dual.square().sum((2, 3))) ** OVER_RELAXATION).clamp(LEAST_NOISE, 1),
            slip=min(old.slip * slip, MOST_SLIP_SD**2),
            border=min(old.border * border, MOST_BORDER),
        )

    def _solve(self, variances: ErrorVariances, data: Tensor, tolerance: float) -> Tensor:
        """The preconditioner is the stationary inverse, scaled down at the pixels whose own variance is large."""
        scene, noise, smooth = self._scene(variances), variances.noise[:, None, None], self.grid.transform.filter
        local = noise + variances.slip * self.gradient.square().sum(0)
        local += variances.border * self.outside * variances.typical.diagonal()[:, None, None]
        usual = local.flatten(1).quantile(0.5, 1)[:, None, None]
        harmonic = 1 / (scene + usual).reciprocal().mean((1, 2), keepdim=True)
        scale = (harmonic / ((harmonic - usual).clamp(min=0) + local)).sqrt()
        self._solution, _ = conjugate_gradients(
            lambda dual: smooth(dual, scene + noise) + self._local(variances, dual),
            data,
            lambda left: scale * smooth(scale * left, 1 / (scene + usual)),
            tolerance,
            STEPS,
            self._solution,
        )
        return self._solution

    def _scene(self, variances: ErrorVariances) -> Tensor:
        return torch.tensordot(variances.scene, self.spectra[1:].float(), 1)

    def _local(self, variances: ErrorVariances, dual: Tensor) -> Tensor:
        """cov(o) times `dual`."""
        slipped = variances.slip * self._displaced(self._along_gradient(dual))
        return slipped + variances.border * self.outside * mix(variances.typical, dual)

    def _along_gradient(self, dual: Tensor) -> Tensor:
        return (self.gradient * dual[:, None]).sum(2)

    def _displaced(self, field: Tensor) -> Tensor:
        return (self.gradient * field[:, :, None]).sum(1)
