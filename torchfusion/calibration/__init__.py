"""Sensors and registration, estimated from the images themselves. `fuse` does this for each sensor that is left out.

| Quantity | How it is estimated |
|---|---|
| Ratio | From the georeferencing or the shapes. Shapes that fit none are refused, with a crop that works. |
| PSF, shift | The separable kernel under which the sharp image best predicts the coarse one, linearly |
| Border | `"reflect"`, unless `"replicate"`, `"circular"` or `"zeros"` clearly fits the border pixels better |
| Response | A smooth curve per band that sums to 1, with a gain and an offset |

A kernel or a response turns negative only on strong evidence. Nodata, undeclared fill values such as -9999, and dead
bands are left out of the fit. Pixels where the images disagree, such as a cloud in one, get little or no weight.

**Registration.** Where the coarse sensor is estimated, so is its place, and the result lies on the sharp image.

| The coarse image is | Its sensor gets |
|---|---|
| Shifted by up to one of its pixels | A `Blur` that is off centre |
| Displaced locally, or by under a sixth of a pixel | Nothing: the model of a real pair moves the pixels back |
| Shifted by up to 8, slightly rotated, or warped by terrain | A `Warp`, fitted in blocks of 64 coarse pixels |
| Made of bands that lie up to about 2 pixels off each other | A `Blur` with a kernel for each band |
| Raw, with RPCs, beside another such image or an orthoimage | A `Subsample` or a `Warp`, from the RPCs and the fit |
| At a fractional ratio, on a rotated grid, or in another CRS | A `Warp`, from the georeferencing or the shapes |
| Made by `Resize`, or with zero padding | `Resize`, or a `Blur` with `"zeros"` |

RPCs are taken on flat ground, at their mean height. The baselines go without the local displacements. A shift of over
one coarse pixel gets a warning, and so does a pair with no match. A ratio that only the shapes suggest is refused if
there is no match at it. Giving the estimated sensors again skips the search.

Two images show only how they differ, not which of them is off. A given coarse sensor settles that: the result lies
where it says, and the estimated sharp sensor takes the shift and any blur of its own, as a `Blur` or a `Warp`. A given
sensor that is wrong only at the border makes the whole sharp image pass for noisy, and a warning says so. `refine=True`
corrects the border. For a crop, whose outer pixels saw past its edge, pass `reconcile=True` to `fuse`.

**A warped image** is not resampled, since that garbles its aliased detail and costs several decibels. The fusion runs
in its frame: on its pixels, each cut into equal parts. The sharp image is resampled into that frame, and the result
back out of it. The finest detail, which two interpolations remove, is restored from the sharp image by regression.

**Bands that were enlarged** onto the sharp grid are known by the periodic artefact that interpolation leaves, and
refused with their ratio. `--ratio N`, which may be fractional, fits where the coarse pixels begin and which kernel made
the image (nearest, bilinear, cubic or spline). Least squares recovers those pixels, and they are sharpened.

**Limits.**

- Registration needs 12 coarse pixels on each side. It finds no shift beyond 8 of them, nor a large rotation that the
  georeferencing does not state.
- Where the coarse image does not reach, the result rests on the sharp image alone.
- Offsets between bands under 0.3 coarse pixels, or under one sharp pixel, are not modelled.
- Images of different places get a warning when one explains under 30% of the other's detail. Below 16 x 16 coarse
  pixels, an unrelated pair can pass unnoticed.
- With fewer than 9 shared coarse pixels the result is interpolation. A few dozen give rough estimates, and detail
  fades as far as the match may be chance. Both get a warning.
- A given blur that the images contradict gets a warning. Of a batch that shares it, only the first scene is checked.
- One estimated blur serves all bands. Where their MTFs differ, give them by `Blur.from_mtf`.
- The response is fixed only as far as the scene's spectra vary. It predicts the sharp image well, but it is no
  measurement of the instrument's curves.
"""

from ..core.grid import Grid
from .estimate import estimate_sensors

__all__ = ["Grid", "estimate_sensors"]
