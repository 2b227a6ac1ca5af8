"""The displacement field d, a Gaussian process whose size at each length the evidence chooses.

Its spectrum is sum_l v_l (1 + f^2 l^2 / 2)^-3. Each variance v_l follows MacKay's fixed point: it is multiplied by the
energy that the data put into its term, over the energy that twins, simulated from the model, do.

A scene also departs from the sharp image most at edges, as a wet shore does, and that would pass for a displacement.
So each term is held against a control that such a departure excites as much, and a displacement does not.

The fixed point is from MacKay (1992), "Bayesian interpolation".
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.conjugate_gradients import conjugate_gradients
from ..core.randomness import make_generator, normal
from .images import PairImages

# In coarse pixels. The lengths are those of buildings, of terrain, and of a turn or an error of scale.
LENGTHS, DECAY = (1.5, 5.0, 20.0), 3
FIRST_SD, MOST_SD = 0.05, (0.6, 0.6, 2.0)  # it starts small, and stops at what the linearisation can follow
MOST_MOVE = 0.5  # in one round
BEYOND_DOUBT = 0.08  # a field that outgrew its control to this size is real, and its own curvature excites the control
UPDATES, STEPS, TOLERANCE = 2, 12, 3e-2  # rough solves do, since each round starts from the last
TWINS, MOST_FACTOR, MOST_CONTROL = 2, 10, 4  # so few twins are noisy, so one update's factors are bounded


def mackay_factor(energies: Tensor) -> Tensor:
    """From a term's energy in the data (the first row) and in their twins."""
    return (energies[0] / energies[1:].mean(0)).nan_to_num(1).clamp(1 / MOST_FACTOR, MOST_FACTOR)


class Displacement:
    """It is refined round by round. With `variances` given they stay as they are. A `centred` one has no mean."""

    def __init__(self, images: PairImages, variances: Tensor | None, centred: bool) -> None:
        self.transform, self.spacing, self.learning = images.grid.transform, images.spacing, variances is None
        self.field = torch.zeros_like(images.nodes)  # in sharp pixels
        lengths, level = self.field.new_tensor(LENGTHS)[:, None, None], images.grid.level
        self.variances = level.new_full((len(LENGTHS),), FIRST_SD**2) if variances is None else variances
        # Scaled so that each has a variance of about 1 on a large image.
        self.spectra = (lengths**2 * 4 / torch.pi * (1 + level * lengths**2 / 2) ** -DECAY).float()
        self.spectra[:, 0, 0] *= not centred
        self._solution: Tensor | None = None

    @property
    def broad(self) -> Tensor:
        """The part of the field that is not of the shortest length."""
        parts = self.variances[:, None, None] * self.spectra
        return self.transform.filter(self.field, (parts[1:].sum(0) / parts.sum(0)).nan_to_num(1))

    def controlled(self, energies: Tensor, control: Tensor) -> Tensor:
        """MacKay's factor for a term, net of its control's."""
        doubt = 1 / (1 + (self.field.square().mean() / (BEYOND_DOUBT * self.spacing) ** 2) ** 2)
        return mackay_factor(energies) / mackay_factor(control).clamp(1, MOST_CONTROL) ** doubt

    def refine(self, gradient: Tensor, residual: Tensor, whitening: Tensor, root_weights: Tensor) -> None:
        """To the posterior mean of d in  residual + M d_old = M d + white noise,  M d = sqrt(w) whiten(gradient . d).

        The unknown is d's cosine transform over the root of its spectrum, which has a unit prior. The control is an
        edge that grows or shrinks, whichever way it faces.
        """
        analyse, synthesise, whiten = self.transform.analyse, self.transform.synthesise, self.transform.filter
        gradient, whitening, root_weights = (each.float() for each in (gradient, whitening, root_weights))
        outward = (gradient * F.normalize(gradient[:, :1], dim=0)).sum(0, keepdim=True)

        def forward(amplitudes: Tensor) -> Tensor:
            return whiten((gradient * synthesise(amplitudes)[:, :, None]).sum(1), whitening) * root_weights

        def adjoint(image: Tensor, gradients: Tensor = gradient) -> Tensor:
            return analyse((gradients * whiten(image * root_weights, whitening)[:, None]).sum(2))

        def solve(data: Tensor, root: Tensor) -> Tensor:
            information = (gradient * root_weights).square().sum(1).mean() * whitening.square().mean()
            self._solution, _ = conjugate_gradients(
                lambda white: white + root * adjoint(forward(root * white)),
                root * adjoint(data),
                lambda white: white / (1 + information * root.square()),
                TOLERANCE,
                STEPS,
                self._solution,
            )
            return self._solution

        data, generator = (
            residual.float() + forward(analyse(self.field[None].float())),
            make_generator(residual.device, 0),
        )
        noise, fields = (normal(data, generator, (TWINS, count, *data.shape[2:])) for count in (len(residual), 2))
        for _ in range(UPDATES if self.learning else 1):
            root = self.spacing * torch.tensordot(self.variances.float(), self.spectra, 1).sqrt()
            data = torch.cat([data[:1], noise + forward(root * fields)]) if self.learning else data
            solution = solve(data, root)
            if self.learning:
                scores = solution / (root + 1e-15), adjoint(data - forward(root * solution), outward)
                energies, control = (each.square().sum(1).flatten(1) @ self.spectra.flatten(1).T for each in scores)
                self.variances = (self.variances * self.controlled(energies, control)).minimum(
                    root.new_tensor(MOST_SD) ** 2
                )
        most = MOST_MOVE * self.spacing
        self.field = self.field + (synthesise(root * solution[0]) - self.field).clamp(-most, most)
