"""A kernel's free shape: whatever departure from its family the images support."""

from dataclasses import replace

import torch
from torch import Tensor

from .geometry import GeometryFit
from .kernel import Kernel

ROUNDS = 3
LOG_BAYES_FACTOR = 6.0  # the log Bayes factor at which a departure is taken
ENVELOPE, SMOOTHNESS = 1.6, (0.3, 1.0)  # of the departure's prior, in units of the kernel's deviation
LOBES = 2.0  # the fall in cost per pixel that earns negative taps, which resampling has and optics have not
TAILS = (3e-3, 1e-3, 1e-4)  # masses that may be dropped from each end


def with_free_shape(fit: GeometryFit) -> Kernel:
    """Gauss-Newton steps on all the taps, each under the Gaussian-process prior that has most evidence."""
    plain, settled = _descended(fit, fit.kernel.profiles.new_zeros(()))
    lobed = plain if settled else _descended(fit, None)[0]
    fit.use(lobed if fit.cost(lobed) + LOBES < fit.cost(plain) else plain)
    return _trimmed(fit)


def _descended(fit: GeometryFit, least: Tensor | None) -> tuple[Kernel, bool]:
    """The kernel, with no tap below `least`, and whether the images ask for nothing more."""
    for _ in range(ROUNDS):
        if (step := _step(fit)) is None:
            return fit.kernel, True
        profiles = fit.kernel.profiles + step
        kernel = _normalised(fit.kernel, profiles if least is None else profiles.maximum(least))
        if fit.cost(kernel) >= fit.cost(fit.kernel):
            break
        fit.use(kernel)
        fit.settle(fit.error)
    return fit.kernel, False


def _step(fit: GeometryFit) -> Tensor | None:
    kernel, jacobian = fit.kernel, fit.jacobian(fit.by_taps())
    information, slope, taps = jacobian @ jacobian.T, jacobian @ fit.error.flatten(), kernel.taps.double()
    deviations = kernel.variance(fit.images.spacing).clamp(min=0.25).sqrt().clamp(min=fit.images.spacing / 4)
    envelopes = _bell(taps - kernel.centre[:, None], ENVELOPE * deviations[:, None])
    sizes, best, step = torch.logspace(-7, 0, 15, dtype=taps.dtype, device=taps.device)[:, None], LOG_BAYES_FACTOR, None
    for smoothness in SMOOTHNESS:
        lengths = smoothness * deviations[:, None, None]
        roots = envelopes[..., None] * _bell(taps[:, None] - taps, lengths) * (1 + 3.5 * lengths).sqrt()
        root = torch.block_diag(*(roots - kernel.profiles[..., None] * roots.sum(1, keepdim=True)))  # sums stay at 1
        strengths, modes = torch.linalg.eigh(root.T @ information @ root)
        loadings, strengths = slope @ root @ modes, strengths.clamp(min=0)
        gains = sizes / (1 + sizes * strengths)
        evidence, size = ((gains * loadings.square() - (sizes * strengths).log1p()).sum(1) / 2).max(0)
        if evidence > best:
            best, step = float(evidence), (root @ modes @ (gains[size] * loadings)).view(2, -1)
    return step


def _trimmed(fit: GeometryFit) -> Kernel:
    """Without as much of its tails as the fit does not need."""
    sizes, pixels = fit.kernel.profiles.abs(), int(fit.images.valid.sum())
    tail, most = torch.minimum(sizes.cumsum(1), sizes.flip(1).cumsum(1).flip(1)), fit.cost(fit.kernel) + 2 / pixels
    candidates = [_normalised(fit.kernel, fit.kernel.profiles * (tail >= mass)) for mass in TAILS]
    return next((kernel for kernel in candidates[:-1] if fit.cost(kernel) <= most), candidates[-1])


def _bell(distances: Tensor, deviation: Tensor) -> Tensor:
    return torch.softmax(-(distances / deviation).square() / 2, -1)


def _normalised(kernel: Kernel, profiles: Tensor) -> Kernel:
    return replace(kernel, profiles=profiles / profiles.sum(1, keepdim=True))
