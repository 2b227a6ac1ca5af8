"""Wald's protocol: a real pair is reduced by its own ratio, and its coarse image serves as the reference.

Wald, Ranchin and Mangolini (1997), "Fusion of satellite images of different spatial resolutions".
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..core.tensors import as_image, checked_wavelengths
from ..observations.nodata import fill_nodata
from ..operators import Blur, Subsample
from ..operators.mtf import Mtf, kernel_size, nyquist_gains
from ..operators.resampling import reduce_bicubic
from ..operators.sensor_catalogue import MTF_GAINS
from .protocols import Trial


def satellite_sensor(mtf: Mtf, bands: int, ratio: int) -> nn.Module:
    """The coarse sensor of the pansharpening literature: each band's MTF, then the pixels from `ratio // 2` on."""
    gains = nyquist_gains(mtf, bands)
    blur = Blur.from_mtf(gains if len(set(gains)) > 1 else gains[0], ratio, kernel_size(ratio), "replicate")
    return nn.Sequential(blur, Subsample(ratio, ratio // 2))


@dataclass(frozen=True)
class Wald:
    """The coarse image goes through `satellite_sensor`, and the sharp one through a bicubic reduction, with no noise.

    Args:
        mtf: a satellite's name, a gain at Nyquist, or one per band. By default it is the usual 0.3.
        name: for the record of a run.

    Raises:
        ValueError: for an unknown satellite, or a gain that is not between 0 and 1.

    Example:
        >>> trial = Wald("quickbird").observe(torch.rand(4, 16, 16), torch.rand(1, 64, 64))
        >>> [tuple(image.shape) for image in (*trial.images, trial.reference)]
        [(4, 4, 4), (1, 16, 16), (4, 16, 16)]
    """

    mtf: Mtf = None
    name: str = "wald"

    def __post_init__(self) -> None:
        nyquist_gains(self.mtf)

    def with_mtf(self, mtf: Mtf) -> Self:
        """None changes nothing."""
        name = self.name if self.mtf is None else f"{self.name}, changed"
        return self if mtf is None else replace(self, mtf=mtf, name=name)

    @torch.no_grad()
    def observe(self, coarse: Any, sharp: Any, wavelengths: Any = None, seed: int = 0) -> Trial[Tensor]:
        """Reduce a real pair whose upper left corners coincide.

        Args:
            coarse: (bands, height, width), with NaN for nodata.
            sharp: (sharp bands, ratio * height, ratio * width), to within a coarse pixel.
            wavelengths: of the coarse bands, in nm.
            seed: only passed on to the methods, since no noise is added.

        Returns:
            The trial: the reduced `images`, the `reference` (`coarse`, cropped), the `sensors` and the `ratio`.

        Raises:
            ValueError: if the grids are at no whole ratio of 2 or more, or the bands do not fit `mtf`.

        Example:
            >>> Wald().observe(torch.rand(3, 9, 8), torch.rand(1, 18, 16)).reference.shape
            torch.Size([3, 8, 8])
        """
        coarse, sharp = as_image(coarse, "coarse").detach(), as_image(sharp, "sharp").detach()
        ratio = round(sharp.shape[-2] / coarse.shape[-2])
        gap = max(abs(fine - ratio * size) for fine, size in zip(sharp.shape[-2:], coarse.shape[-2:], strict=True))
        if (coarse.ndim, sharp.ndim) != (3, 3) or not max(gap, 1) < ratio <= min(coarse.shape[1:]) - bool(gap):
            raise ValueError(
                f"the images have shapes {tuple(coarse.shape)} and {tuple(sharp.shape)}; Wald's protocol needs one "
                "pair of the same ground, at a whole ratio of 2 or more that leaves at least one pixel"
            )
        height, width = (min(coarse.shape[axis], sharp.shape[axis] // ratio) // ratio * ratio for axis in (1, 2))
        reference, sharp = coarse[:, :height, :width], sharp[:, : ratio * height, : ratio * width]
        sensor = satellite_sensor(self.mtf, len(reference), ratio).to(reference.device)
        images = []
        for image, reduce in ((reference, sensor), (sharp, lambda image: reduce_bicubic(image, ratio))):
            missing = image.isnan()  # a pixel is nodata if any in its own block is
            reduced = reduce(fill_nodata(image, ~missing))
            images.append(reduced.masked_fill(nn.functional.max_pool2d(missing.float(), ratio) > 0, torch.nan))
        wavelengths = checked_wavelengths(wavelengths, len(reference))
        return Trial(reference, wavelengths, images, [sensor, None], [math.inf] * 2, seed, ratio)


_NAMED = [Wald(), *(Wald(title, f"wald_{title.lower().replace('-', '')}") for title in MTF_GAINS)]
WALD_PROTOCOLS = {protocol.name: protocol for protocol in _NAMED}
