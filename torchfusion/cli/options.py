"""Options that several commands share: how files are read, what the sensors are, and how to score."""

import ast
import copy
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from ..io import Source, open_image
from ..io.collar import without_collar
from ..io.number_table import read_matrix, read_wavelengths
from ..io.wavelengths import nanometres_per_unit
from ..methods import METHODS, Method, resolve_method
from ..metrics.conventions import CONVENTIONS
from ..operators import Blur, Decimate, Resize, SpectralResponse, Subsample
from ..operators.blur import PADDINGS
from ..operators.mtf import Mtf
from ..operators.sensor_catalogue import MTF_GAINS, SENSORS

METHOD_HELP = f"{', '.join(METHODS)}; settings follow a colon, as in hysure:subspace=5,lambda_phi=1e-3"


def method(text: str) -> Method[Any]:
    """From NAME or NAME:SETTING=VALUE,..."""
    name, _, listed = text.partition(":")
    usual, changes = resolve_method(name), {}
    for key, _, value in (pair.partition("=") for pair in re.split(r",(?!\d)", listed) if pair):
        if key not in vars(usual) or not value:
            raise ValueError(f"{text} takes SETTING=VALUE; {name} has {', '.join(vars(usual)) or 'no settings'}")
        changes[key] = value
        with suppress(ValueError, SyntaxError):  # any other word is text
            changes[key] = ast.literal_eval(value.capitalize())
        if isinstance(changes[key], str) and isinstance(vars(usual)[key], int | float):
            raise ValueError(f"in {text}, {key} must be like its default, {vars(usual)[key]}")
    try:
        return replace(usual, **changes)
    except TypeError as error:
        raise ValueError(f"a setting in {text} is of the wrong kind: {error}") from error


def add_reading_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading files")
    group.add_argument("--variable", metavar="NAME", help="the array to take from a .mat, .npz, HDF5 or netCDF file")
    group.add_argument("--band-axis", type=int, metavar="N", help="where a plain array has its bands: 0 first, 2 last")
    group.add_argument("--nodata", type=float, metavar="VALUE", help="a stored value that means no measurement")
    group.add_argument("--keep-collar", action="store_true", help="take a constant fill around the scene as data")


def reading_settings(arguments: Namespace) -> dict[str, Any]:
    """Keywords for `read_image` and `open_image`."""
    return {"variable": arguments.variable, "band_axis": arguments.band_axis, "nodata": arguments.nodata}


def open_named(name: str, arguments: Namespace) -> Source:
    """With nodata in its collar, unless the options keep that."""
    source = open_image(name, **reading_settings(arguments))
    return source if arguments.keep_collar else without_collar(source)


def describe_shape(shape: Sequence[int]) -> str:
    return "{} bands, {}x{} pixels".format(*shape)


def add_sensor_options(parser: ArgumentParser) -> None:
    coarse = parser.add_argument_group("the coarse image's sensor")
    coarse.add_argument("--ratio", type=ratio, metavar="N", help="the size of an original coarse pixel, in sharp ones")
    blur = coarse.add_mutually_exclusive_group()
    blur.add_argument("--blur-sigma", type=float, metavar="PIXELS", help="a Gaussian blur, in sharp pixels")
    blur.add_argument("--mtf-gain", type=float, metavar="GAIN", help="a Gaussian blur with this MTF gain at Nyquist")
    blur.add_argument("--blur-kernel", type=Path, metavar="FILE", help="a kernel, as .npy or as rows of numbers")
    blur.add_argument("--block-mean", action="store_true", help="each coarse pixel is the mean of its block")
    coarse.add_argument("--padding", choices=PADDINGS, help="how the blur continues the image past its border")
    coarse.add_argument("--offset", type=int, metavar="N", help="the sharp row and column of the first coarse pixel")

    sharp = parser.add_argument_group("the sharp image's sensor")
    response = sharp.add_mutually_exclusive_group()
    response.add_argument("--sensor", metavar="NAME", help=f"the bands of {', '.join(SENSORS)}")
    response.add_argument(
        "--response", type=Path, metavar="FILE", help="measured curves, or a matrix (.mat, .npy, text)"
    )
    response.add_argument("--band-centres", type=numbers, metavar="NM,NM,...", help="Gaussian bands, with --band-fwhm")
    sharp.add_argument("--band-fwhm", type=numbers, metavar="NM[,...]", help="their full widths at half maximum")
    sharp.add_argument(
        "--bands", metavar="NAME,...", help="which bands of --sensor or --response, such as pan or 2,3,4"
    )
    sharp.add_argument(
        "--wavelengths",
        metavar="FILE|FIRST:LAST|NM,...",
        help="the scene's band centres, in place of its file's: a text file, an even range such as 400:700, or a list",
    )


def add_scoring_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("scoring")
    group.add_argument("--convention", choices=CONVENTIONS, help="take the metrics as these published scripts do")
    group.add_argument("--data-range", type=float, metavar="PEAK", help="for PSNR and SSIM, such as 1 or 2047")
    group.add_argument(
        "--border",
        type=numbers,
        default=0,
        metavar="N[,N]",
        help="pixels to leave out on every side, or at the top and left and then at the bottom and right",
    )


def add_mtf_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mtf",
        type=_name_or_gains,
        metavar="NAME|GAIN[,...]",
        help=f"of a real coarse sensor: {', '.join(MTF_GAINS)}, or its gains at Nyquist",
    )


def _name_or_gains(text: str) -> Mtf:
    try:
        return numbers(text)
    except ValueError:
        return text


def spatial_sensor(
    arguments: Namespace, ratio: float, default: Blur | None = None, offset: int | tuple[int, int] = 0
) -> nn.Module | None:
    """The coarse sensor that the options describe, or None. `default` and `offset` serve where they are silent."""
    if arguments.block_mean:
        if arguments.padding or arguments.offset is not None:
            raise ValueError("--block-mean has no border and no offset; leave out --padding and --offset")
        return Resize(ratio, "area") if ratio % 1 else Decimate(round(ratio))
    if (blur := _blur(arguments, ratio) or default) is None:
        if arguments.padding or arguments.offset is not None:
            raise ValueError("--padding and --offset describe a blur; add --blur-sigma, --mtf-gain or --blur-kernel")
        return None
    blur = copy.deepcopy(blur)
    blur.padding = arguments.padding or (default or blur).padding
    return nn.Sequential(blur, Subsample(round(ratio), offset if arguments.offset is None else arguments.offset))


def names_a_response(arguments: Namespace) -> bool:
    """Whether the options describe the sharp sensor. Options that would have no effect are refused."""
    if (arguments.band_centres is None) != (arguments.band_fwhm is None):
        raise ValueError("--band-centres and --band-fwhm go together; give both")
    if arguments.bands and not (arguments.sensor or arguments.response):
        raise ValueError("--bands picks among the bands of a sensor; add --sensor or --response")
    return bool(arguments.sensor or arguments.response or arguments.band_centres)


def named_response(arguments: Namespace, scene_bands: int, wavelengths: Any) -> SpectralResponse:
    """The sharp sensor that the options describe, once `names_a_response` holds."""
    bands = arguments.bands.split(",") if arguments.bands else None
    if arguments.response:
        return SpectralResponse.from_file(arguments.response, scene_bands, wavelengths=wavelengths, bands=bands)
    if wavelengths is None:
        raise ValueError("a spectral response needs the scene's wavelengths, and its file has none; add --wavelengths")
    if arguments.sensor:
        return SpectralResponse.from_sensor(arguments.sensor, wavelengths, bands)
    return SpectralResponse.from_bands(arguments.band_centres, arguments.band_fwhm, wavelengths)


def scene_wavelengths(arguments: Namespace, bands: int, stored: np.ndarray | None) -> np.ndarray | None:
    """The wavelengths in nm that --wavelengths gives, or else those `stored` in the file."""
    if (given := arguments.wavelengths) is None:
        return stored
    if re.fullmatch(r"\d+(\.\d*)?:\d+(\.\d*)?", given):
        first, last = map(float, given.split(":"))
        values = np.linspace(first, last, bands)
    elif re.fullmatch(r"[\d., ]*\d[., ]*", given):
        values = np.array(numbers(given))
    else:
        values = read_wavelengths(Path(given).expanduser(), bands)
    if len(values) != bands or not (values > 0).all():
        raise ValueError(f"--wavelengths gives {len(values)} values; give a positive one for each of the {bands} bands")
    return values * nanometres_per_unit(values)


def option_files(arguments: Namespace) -> list[Path]:
    """The files that the sensor options read, for `check_outputs`."""
    without_variable = str(arguments.response or "").rpartition(":")[0]
    given = (arguments.blur_kernel, arguments.response, without_variable, arguments.wavelengths)
    return [Path(path) for path in given if path and str(path).strip("0123456789.,: ")]


def ratio(text: str) -> float:
    return int(text) if text.strip().isdecimal() else float(text)


def numbers(text: str) -> list[float]:
    """Numbers that commas, semicolons or spaces set apart."""
    return [float(word) for word in re.split(r"[\s,;]+", text.strip(" \t,;"))]


def _blur(arguments: Namespace, ratio: float) -> Blur | None:
    if arguments.blur_sigma is not None:
        return Blur.gaussian(arguments.blur_sigma)
    if arguments.mtf_gain is not None:
        return Blur.from_mtf(arguments.mtf_gain, ratio)
    if arguments.blur_kernel is None:
        return None
    kernel = read_matrix(arguments.blur_kernel.expanduser())
    if kernel.ndim != 2 or not kernel.sum() > 0:
        raise ValueError(f"--blur-kernel {arguments.blur_kernel} must hold rows and columns with a positive sum")
    return Blur((kernel / kernel.sum()).astype(np.float32))
