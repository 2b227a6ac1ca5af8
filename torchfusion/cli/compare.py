"""Compare fusion methods on reference scenes.

Each scene is degraded once, and every method gets the same images. The exit code is 1 if anything failed.
"""

from __future__ import annotations

import shlex
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from ..comparison import compare
from ..comparison.scenes import scenes_at
from ..datasets import indian_pines
from ..io import Raster
from ..methods import METHODS
from . import options
from .degradation import add_degradation_options, chosen_protocol, read_scene

SLOW_METHODS = ("paper",)
PANSHARPENING_METHODS = ("aihs",)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenes", type=Path, nargs="*", help="image files or folders (default: the bundled scene)")
    parser.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="for tables, figures and TensorBoard runs")
    parser.add_argument(
        "--methods",
        nargs="+",
        metavar="NAME",
        default=[name for name in METHODS if name not in SLOW_METHODS + PANSHARPENING_METHODS],
        help=f"any of {', '.join(METHODS)} (default: all but {' and '.join(SLOW_METHODS + PANSHARPENING_METHODS)})",
    )
    parser.add_argument("--blind", action="store_true", help="have the methods estimate the sensors")
    parser.add_argument("--figures", type=int, default=3, metavar="N", help="draw the first N scenes (default 3)")
    add_degradation_options(parser)


def run(arguments: Namespace) -> int:
    read = partial(read_scene, arguments=arguments)
    scenes = [scene for path in arguments.scenes for scene in scenes_at(path, read)]
    comparison = compare(
        scenes or {"Indian Pines": _bundled_scene(arguments)},
        chosen_protocol(arguments),
        [name for names in arguments.methods for name in names.split(",")],
        seed=arguments.seed,
        blind=arguments.blind,
        output=arguments.output,
        figures=arguments.figures,
    )
    print(comparison)
    if arguments.output:
        print(f"\nTables, figures and settings are in {arguments.output}. To see the runs:")
        print(f"tensorboard --logdir {shlex.quote(str(arguments.output / 'tensorboard'))}")
    return int(bool(comparison.failures))


def _bundled_scene(arguments: Namespace) -> Raster:
    cube, wavelengths = indian_pines()
    return Raster(cube, wavelengths=options.scene_wavelengths(arguments, len(cube), wavelengths.numpy()))
