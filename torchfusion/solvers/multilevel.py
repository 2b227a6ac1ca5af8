"""What a stationary preconditioner misses under nodata, by multilevel diagonal scaling (the BPX preconditioner).

It is  sum_l I_l (1 / q_l - 1 / f_l) I_l^T.  I_l interpolates from a grid 2^l times coarser, so its columns are tents.
q_l is the posterior precision of each tent, and f_l what that would be with no nodata: so the sum is zero far from it.
See Bramble, Pasciak and Xu (1990), "Parallel multilevel preconditioners".
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.blocks import channel_groups
from ..model.likelihood import Likelihood, Term
from ..priors.stationary import Matern
from .channels import ChannelBasis

# Chosen by the steps taken on stripes and on large holes, in either image and in both.
SHARE = 0.7  # neighbouring levels overlap
CROWDING = 6  # small tents under one coarse pixel move it together, so each counts this many times
COARSEST = 3  # nodes along the longer side


class NodataCorrection:
    """`stiffness` is the prior's at each pixel of each channel, over that of `matern`."""

    def __init__(
        self, likelihood: Likelihood, matern: Matern, channels: ChannelBasis, stiffness: Tensor | None
    ) -> None:
        like = likelihood.coarse.target
        coverage = torch.cat([_coverage(term) for term in likelihood.terms]).to(like)
        weights = torch.cat([channels.weights(term) for term in likelihood.terms], 1)[..., 0]  # (K, images)
        self.gains: list[Tensor] = []
        while not self.gains or max(self.gains[-1].shape[1:]) > COARSEST:
            width = 2 ** len(self.gains)
            mass = ((2 * width**2 + 1) / (3 * width)) ** 2  # a tent's sum of squares
            prior = mass * (matern.offset + 12 / (2 * width**2 + 1)) ** matern.power  # at its mean Laplacian
            local = prior if stiffness is None else prior * stiffness
            sensitivities = weights.new_tensor([_sensitivity(term, width, mass) for term in likelihood.terms])
            data = (weights * sensitivities).to(like)
            actual, full = torch.tensordot(data, coverage, 1).add_(local), data.sum(1)[:, None, None] + local
            self.gains.append(actual.reciprocal_().sub_(full.reciprocal_()).clamp_(min=0).mul_(SHARE))
            coverage, stiffness = _average(coverage), None if stiffness is None else _average(stiffness)

    def add(self, rhs: Tensor, total: Tensor) -> None:
        """Add its product with `rhs` to `total`."""
        for group in channel_groups(rhs):
            total[group] += _through_levels(rhs[group], [gain[group] for gain in self.gains])


def _through_levels(rhs: Tensor, gains: list[Tensor]) -> Tensor:
    if len(gains) == 1:
        return rhs * gains[0]
    return interpolate(_through_levels(restrict(rhs), gains[1:]), rhs.shape[1:]).addcmul_(rhs, gains[0])


def restrict(image: Tensor) -> Tensor:
    """The adjoint of `interpolate`: to a grid with a node on every other pixel, and on or past the last."""
    image = F.pad(image, (1, 2 - image.shape[2] % 2, 1, 2 - image.shape[1] % 2))
    image = torch.add(image[:, 1::2], image[:, :-1:2] + image[:, 2::2], alpha=0.5)
    return torch.add(image[..., 1::2], image[..., :-1:2] + image[..., 2::2], alpha=0.5)


def interpolate(nodes: Tensor, size: torch.Size) -> Tensor:
    """Bilinear, to `size`."""
    wide = nodes.new_empty(*nodes.shape[:2], 2 * nodes.shape[2] - 1)
    wide[..., ::2], wide[..., 1::2] = nodes, nodes[..., :-1].lerp(nodes[..., 1:], 0.5)
    image = nodes.new_empty(len(nodes), 2 * nodes.shape[1] - 1, wide.shape[2])
    image[:, ::2], image[:, 1::2] = wide, wide[:, :-1].lerp(wide[:, 1:], 0.5)
    return image[:, : size[0], : size[1]]


def _average(image: Tensor) -> Tensor:
    return restrict(image) / restrict(torch.ones_like(image[:1]))


def _coverage(term: Term) -> Tensor:
    """(1, height, width) on the scene's grid: the share of an image's weight there that nodata leaves."""
    item = term.observation
    if not item.has_holes:
        return item.image.new_ones(1, *item.spatial.size)
    share = item.valid.sum(0, keepdim=True).to(item.image) / item.valid_bands.sum()
    lost, whole = item.spatial.adjoint(torch.cat([1 - share, torch.ones_like(share)])).abs().split(1)
    return (1 - lost / whole.clamp(min=torch.finfo(whole.dtype).tiny)).clamp(min=0)


def _sensitivity(term: Term, width: int, mass: float) -> float:
    """|D tent|^2. A narrow tent comes out in the shape of the blur, and a wide one in its own."""
    psf = term.observation.spatial.psf
    return min(CROWDING * width**4 * float(psf.noise_gain), mass) / psf.ratio**2
