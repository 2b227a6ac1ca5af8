"""Compare fusion methods on reference scenes, or on a test set.

Each scene is degraded once, or a test set's stored inputs are used, and every method gets the same images.
The exit code is 1 if anything failed.
"""

from __future__ import annotations

import shlex
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..comparison import compare
from ..comparison.protocols import PROTOCOLS
from ..comparison.samples import StoredSample, Variables
from ..comparison.scenes import scenes_at
from ..comparison.stored_sets import SampleSource, holds_inputs, samples_at
from ..core.notices import warn
from ..datasets import indian_pines
from ..io import Raster
from ..methods import METHODS
from . import options
from .degradation import STORED, add_degradation_options, chosen_protocol, read_pair, read_scene, refuse_simulation
from .scoring import add_scoring_options

SLOW_METHODS = ("paper",)
PANSHARPENING_METHODS = ("aihs",)
CLASSICAL_METHODS = tuple(name for name, method in METHODS.items() if method.classical)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scenes", type=Path, nargs="*", help="image files, folders or test sets (default: the bundled scene)"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="for tables, figures and TensorBoard runs")
    parser.add_argument(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"any of {', '.join(METHODS)} (default: all but {' and '.join(SLOW_METHODS + PANSHARPENING_METHODS)}; "
        f"{', '.join(CLASSICAL_METHODS)} only on test sets and real pairs)",
    )
    parser.add_argument("--blind", action="store_true", help="have the methods estimate the sensors")
    parser.add_argument("--figures", type=int, default=3, metavar="N", help="draw the first N scenes (default 3)")
    parser.add_argument(
        "--variables",
        nargs="+",
        default=[],
        metavar="ROLE=NAME",
        help="which array of a test set is the coarse, sharp or reference image, as in reference=gt or reference=none",
    )
    add_degradation_options(parser, stored=True)
    add_scoring_options(parser)


def run(arguments: Namespace) -> int:
    name = arguments.protocol or (STORED if _is_test_set(arguments) else "paper")
    scenes: Any
    protocol: Any
    if name in PROTOCOLS:
        read = partial(read_scene, arguments=arguments)
        protocol = chosen_protocol(arguments)
        scenes = [scene for path in arguments.scenes for scene in scenes_at(path, read)]
        scenes = scenes or {"Indian Pines": _bundled_scene(arguments)}
    else:
        refuse_simulation(arguments, name)
        protocol, scenes = None if name == STORED else name, _samples(arguments)
    left_out = SLOW_METHODS + PANSHARPENING_METHODS + (CLASSICAL_METHODS if name in PROTOCOLS else ())
    methods = arguments.methods or [method for method in METHODS if method not in left_out]
    comparison = compare(
        scenes,
        protocol,
        [method for names in methods for method in names.split(",")],
        seed=arguments.seed,
        blind=arguments.blind,
        output=arguments.output,
        figures=arguments.figures,
        data_range=arguments.data_range,
        convention=arguments.convention,
        border=arguments.border,
        mtf=arguments.mtf,
        variables=_variables(arguments.variables),
        band_axis=None if name in PROTOCOLS else arguments.band_axis,
    )
    print(comparison)
    if arguments.output:
        print(f"\nTables, figures and settings are in {arguments.output}. To see the runs:")
        print(f"tensorboard --logdir {shlex.quote(str(arguments.output / 'tensorboard'))}")
    return int(bool(comparison.failures))


def _is_test_set(arguments: Namespace) -> bool:
    if arguments.sharp or arguments.variables or arguments.mtf:
        return True
    if not arguments.scenes or arguments.variable or not holds_inputs(path := arguments.scenes[0].expanduser()):
        return False
    if holds_inputs(path, cubes=2):
        return True
    # A file with one cube is a reference scene, whatever lies beside it.
    warn(f"{path} is taken as a reference; to fuse the pair in it, add --protocol {STORED}")
    return False


def _samples(arguments: Namespace) -> list[SampleSource]:
    if not arguments.scenes or (arguments.sharp and len(arguments.scenes) > 1):
        raise ValueError("this protocol needs real images; give a test set, or one coarse image with --sharp FILE")
    if arguments.sharp:
        path = arguments.scenes[0]
        return [SampleSource(path.stem, partial(dict, read_pair(path, arguments)), path)]
    if arguments.variable:
        raise ValueError("--variable picks one array, and a test set has several; use --variables ROLE=NAME")
    adjust = partial(_as_asked, arguments)
    return [replace(source, adjust=adjust) for path in arguments.scenes for source in samples_at(path)]


def _as_asked(arguments: Namespace, sample: StoredSample) -> StoredSample:
    """With --nodata and --wavelengths."""
    changes: dict[str, Any] = {}
    for role in () if arguments.nodata is None else ("coarse", "sharp", "reference"):
        if (image := getattr(sample, role)) is not None:
            changes[role] = image.masked_fill(image == arguments.nodata, np.nan)
    wavelengths = options.scene_wavelengths(arguments, len(sample.coarse), sample.wavelengths)
    return replace(sample, wavelengths=wavelengths, **changes)


def _variables(words: list[str]) -> Variables:
    pairs = [pair.partition("=") for word in words for pair in word.split(",")]
    if not all(name for _, _, name in pairs):
        raise ValueError(f"--variables takes ROLE=NAME, as in reference=gt; got {' '.join(words)}")
    return {role: None if name.lower() == "none" else name for role, _, name in pairs}


def _bundled_scene(arguments: Namespace) -> Raster:
    cube, wavelengths = indian_pines()
    return Raster(cube, wavelengths=options.scene_wavelengths(arguments, len(cube), wavelengths.numpy()))
