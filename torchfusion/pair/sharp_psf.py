"""The sharp sensor's own point spread function (PSF), known by its first two moments.

Two images show only how they differ from each other. An estimated coarse sensor takes the whole difference, so the
sharp image is the scene's frame. A given one leaves the difference to the sharp sensor.
"""

import math

import torch
from torch import Tensor

from ..operators.psf import PSF
from ..operators.warp import LOBES, shifter
from .kernel import Kernel

RADIUS = 5  # taps either side, of the inverse; that of a half-pixel shift has fallen to 1% there
FREQUENCIES = 128
EXACT, REGULARISED = 0.01, 0.5  # regularisation weights of the inverse: to compare the images, and for the result
MOST_VARIANCE = 0.3  # of one three-tap filter, which then erases no frequency


def with_moments(centre: Tensor, variance: Tensor) -> PSF:
    """Both are (row, column). A negative variance sharpens."""
    lines = [_line(*pair) for pair in zip((centre - centre.round()).tolist(), variance.tolist(), strict=True)]
    row, column = (round(first) - len(line) // 2 for first, line in zip(centre.round().tolist(), lines, strict=True))
    return PSF(torch.outer(*lines), (row, column))


def inverse(psf: PSF, regularisation: float) -> PSF:
    """It undoes the shift, and the Gaussian g of that variance: if g blurs, by Wiener's g (1 + e) / (g^2 + e)."""
    if psf.taps.numel() == 1:
        return PSF(torch.ones_like(psf.taps), (-psf.start[0], -psf.start[1]))
    frequencies = (torch.arange(FREQUENCIES).to(psf.taps) + 0.5) * (math.pi / FREQUENCIES)
    lines, starts = [], []
    for axis in (0, 1):
        centre, variance = float(psf.centre(axis)), float(psf.variance(axis))
        gain, radius = torch.exp(-abs(variance) * frequencies**2 / 2), RADIUS + math.ceil(3 * abs(variance) ** 0.5)
        if variance > 0:
            gain = gain * (1 + regularisation) / (gain**2 + regularisation)
        starts.append(-round(centre) - radius)
        distances = torch.arange(2 * radius + 1).to(psf.taps) + starts[-1] + centre
        line = torch.cos(distances[:, None] * frequencies) @ gain * torch.sinc(distances / (radius + 1))
        lines.append(line / line.sum())
    return PSF(torch.outer(*lines).detach(), (starts[0], starts[1]))


def undone(image: Tensor, psf: PSF, regularisation: float) -> Tensor:
    if psf.taps.numel() == 1 and psf.start == (0, 0):
        return image
    kernel, _ = Kernel.of(inverse(psf, regularisation), "replicate", (0, 0))
    return kernel(image)


def _line(centre: float, variance: float) -> Tensor:
    """An interpolating shift, and then as many three-tap filters as make the moments exact."""
    so_far, steps = PSF(shifter(centre).flip(0)[:, None], (-LOBES, 0)), 1 + int(abs(variance) / MOST_VARIANCE)
    move, spread = (centre - float(so_far.centre(0))) / steps, (variance - float(so_far.variance(0))) / steps
    square = spread + move**2
    for _ in range(steps):
        three = so_far.taps.new_tensor([[(square - move) / 2], [1 - square], [(square + move) / 2]])
        so_far = so_far.then(PSF(three, (-1, 0)))
    return so_far.taps[:, 0]
