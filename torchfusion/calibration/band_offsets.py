"""Bands that lie off the others, as those of two spectrometers or of staggered detectors do.

Each band's detail is regressed on the sharp image's, y ~ a L(p + d), from the best of a lattice of d by Gauss-Newton
steps. Bands at nearly the same d share their samples of L.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..estimation.displacement import DETAIL, FEWEST_PIXELS, Match, low_pass
from ..estimation.regression import with_jitter
from ..observations.nodata import find_nodata
from ..operators.filters import detail
from ..operators.psf import PSF
from ..operators.warp import lattice, sample
from ..reconciliation.regridding import moved

SIDE = 64  # coarse pixels that are looked at
# In coarse pixels: the lattice to start from, the precision of each step, and the least offset that is modelled. The
# adaptive prior's slopes allow for a smaller one, and the bands of a delivered cube often lie that far apart.
STARTS, STEPS, LEAST = (0.0, -0.75, 0.75, -1.5, 1.5), (1 / 4, 1 / 8, 1 / 8), 0.3
LEAST_SHARP = 1.0  # sharp pixels; shores and slopes that face the sun mimic a smaller offset
LEAST_EXPLAINED, CLEARLY_BETTER = 0.3, 0.8  # shares: of a band's detail, and of what is left with no offset
NEAR = 0.5  # a band with less of its detail left over lies within reach of the steps


def band_offsets(coarse: Tensor, sharp: Tensor, psf: PSF) -> Tensor | None:
    """(bands, 2), in sharp pixels from the median band. None if all lie together. `psf` is roughly the sensor's."""
    ratio = psf.ratio
    top, left = (max(length - SIDE, 0) // 2 for length in coarse.shape[1:])
    coarse = coarse[:, top : top + SIDE, left : left + SIDE]
    sharp = sharp[:, ratio * top : ratio * (top + SIDE), ratio * left : ratio * (left + SIDE)]
    (image, valid, _), (guide, clear, _) = (find_nodata(each.cpu().float()) for each in (coarse, sharp))
    low, first = low_pass(guide, psf)
    nodes = first + ratio * lattice(image.shape[1:])
    seen = torch.ones_like(image[0], dtype=torch.bool) if valid is None else valid.any(0)
    if clear is not None:
        seen &= sample(low_pass(clear.any(0, keepdim=True).float(), psf)[0][0], nodes) > 0.97
    seen[[0, -1]] = seen[:, [0, -1]] = False
    if len(image) < 2 or seen.sum() < 4 * FEWEST_PIXELS or (match := Match.of(image, low, seen, nodes)) is None:
        return None
    targets = detail(image, seen, DETAIL)[:, seen].double()
    targets = targets / targets.norm(dim=1, keepdim=True).clamp(min=1e-30)

    def fitted(offset: Tensor, bands: Tensor | slice, layers: int = 3) -> tuple[Tensor, Tensor]:
        """The share of each band that is left, and with the slopes as `layers` too, its Gauss-Newton step."""
        design = detail(sample(match.layers[:layers], nodes + offset[:, None, None]), seen, DETAIL)[..., seen].double()
        gain = torch.linalg.solve(with_jitter(design[0] @ design[0].T), design[0] @ targets[bands].T).T
        error, slopes = targets[bands] - gain @ design[0], (gain @ design[1:]).transpose(0, 1)
        return error.square().sum(1), torch.linalg.solve(with_jitter(slopes @ slopes.mT), slopes @ error[..., None])

    starts = ratio * torch.cartesian_prod(*[nodes.new_tensor(STARTS)] * 2)
    at_starts = [fitted(starts[0], slice(None), 1)[0]]
    if at_starts[0].max() >= NEAR:
        at_starts += [fitted(start, slice(None), 1)[0] for start in starts[1:]]
    offsets = starts[torch.stack(at_starts).argmin(0)]
    left_over = targets.new_ones(len(targets))
    for precision in STEPS:
        points, groups = ((offsets / (ratio * precision)).round() * ratio * precision).unique(
            dim=0, return_inverse=True
        )
        for group, point in enumerate(points):
            left_over[groups == group], step = fitted(point, groups == group)
            offsets[groups == group] = point + step[..., 0].clamp(-ratio / 2, ratio / 2)
    matched = (left_over < 1 - LEAST_EXPLAINED) & targets.any(1)
    if not matched.any():
        return None
    usual = offsets[matched][torch.cdist(offsets[matched], offsets[matched]).sum(1).argmin()]
    apart = matched & ((offsets - usual).norm(dim=1) > max(LEAST * ratio, LEAST_SHARP))
    apart &= left_over < CLEARLY_BETTER * fitted(usual, slice(None), 1)[0]
    return (offsets - usual) * apart[:, None] if apart.any() else None


def without_offsets(coarse: Tensor, sharp: Tensor, psf: PSF, offsets: Tensor) -> Tensor:
    """The image as it would be if its bands lay together."""
    (image, valid, _), (low, first) = find_nodata(coarse), low_pass(find_nodata(sharp)[0], psf)
    pixels, image = lattice(image.shape[1:], image.device), image.clone()
    nodes = first + psf.ratio * pixels
    for band in offsets.any(1).nonzero()[:, 0].tolist():
        offset = offsets[band, :, None, None].to(pixels)
        lows, maps = (
            (sample(low, nodes + offset), sample(low, nodes)),
            (pixels + offset / psf.ratio, pixels - offset / psf.ratio),
        )
        image[band] = moved(image[band, None], None if valid is None else valid[band], lows, maps)[0]
    return image.where(coarse.isfinite(), torch.nan)
