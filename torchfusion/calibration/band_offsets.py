"""Bands that lie off the others, as those of two spectrometers or of staggered detectors do.

Each band is searched for by itself. Those that are found elsewhere are fitted in groups, as an image would be.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..estimation.ridge import regress
from ..observations.nodata import find_nodata
from ..operators.filters import detail
from ..operators.psf import PSF
from ..operators.warp import lattice, sample
from ..pair.filled import Filled, excerpt
from ..pair.geometry import GeometryFit
from ..pair.images import PairImages, nodes_of
from ..pair.kernel import Kernel, KernelFamily
from ..pair.regridding import moved
from ..pair.search import best_offsets, texture

REACH, ROUNDS = 2, 3
CLEARLY_BETTER = 0.8  # of what the sharp image and the other bands leave unexplained with no offset
# The least offset that is modelled, in coarse and in sharp pixels. The adaptive prior's gradient features allow for a
# smaller one, which shores and slopes that face the sun can mimic.
LEAST, LEAST_SHARP = 0.3, 1.0


def band_offsets(coarse: Tensor, sharp: Tensor, psf: PSF) -> Tensor | None:
    """(bands, 2), in sharp pixels from where the `psf` of the whole image puts them. None if all lie together."""
    bands, guide = (Filled.of(each.cpu().float()) for each in excerpt(coarse, sharp, psf.ratio))
    kernel, first = Kernel.of(psf, psf.padding)
    images = PairImages.on_grid(bands, guide, first, psf.ratio).moved(kernel.centre)
    if len(coarse) < 2 or not images.comparable:
        return None
    textures = torch.stack([texture(band, bands.valid) for band in bands.image.split(1)])
    starts, groups = (best_offsets(images, textures, REACH) * bands.varying_bands[:, None]).unique(
        dim=0, return_inverse=True
    )
    offsets = starts.new_zeros(len(coarse), 2)
    in_place = torch.cat(
        [bands.image[~starts[groups].any(1)], sample(kernel(guide.image), images.nodes - kernel.centre[:, None, None])]
    )
    for group, start in enumerate(starts):
        own = Filled(bands.image[groups == group], bands.valid)
        if not (
            start.any() and (pair := PairImages.of(own, guide, images.nodes, images.steps).moved(start)).comparable
        ):
            continue
        fit = GeometryFit(pair, KernelFamily(psf.ratio, 0 * start, kernel)).run(ROUNDS)
        offset, there = start + fit.kernel.centre, sample(fit.kernel(guide.image), pair.nodes)
        better = _left(own.image, there, pair.valid) < CLEARLY_BETTER * _left(own.image, in_place, pair.valid)
        if better and offset.norm() > max(LEAST * psf.ratio, LEAST_SHARP):
            offsets[groups == group] = offset
    return offsets if offsets.any() else None


def _left(bands: Tensor, guide: Tensor, valid: Tensor) -> Tensor:
    """The variance of their detail that the `guide` does not explain."""
    return regress(detail(bands, valid, 1), detail(guide, valid, 1), valid, valid.sum())[1].trace()


def without_offsets(coarse: Tensor, sharp: Tensor, psf: PSF, offsets: Tensor) -> Tensor:
    """The image as it would be if its bands lay together."""
    image, (kernel, first) = find_nodata(coarse)[0], Kernel.of(psf, psf.padding)
    low = replace(kernel, profiles=kernel.profiles.to(sharp.device))(find_nodata(sharp)[0])
    pixels, image = lattice(image.shape[1:], image.device), image.clone()
    nodes = nodes_of(image.shape[1:], first, psf.ratio, image.device)
    for band in offsets.any(1).nonzero()[:, 0].tolist():
        offset = offsets[band, :, None, None].to(pixels)
        lows, step = (sample(low, nodes + offset), sample(low, nodes)), offset / psf.ratio
        has_data = coarse[band].isfinite()
        image[band] = moved(image[band, None], has_data, has_data, lows, (pixels + step, pixels - step))[0]
    return image.where(coarse.isfinite(), torch.nan)
