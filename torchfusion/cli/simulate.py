"""Degrade a reference scene into a coarse and a sharp image.

Writes coarse, sharp and reference (the scene, cropped to a multiple of the ratio) into a folder, with settings.json.
By Wald's protocol, the scene is the coarse image of a real pair, and --sharp its sharp one.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from affine import Affine
from torch import Tensor, nn

from ..comparison.protocols import Protocol, Trial
from ..comparison.settings import SETTINGS_FILE, add_scene, describe_run, save_settings
from ..comparison.wald import WALD_PROTOCOLS, Wald
from ..io import Georeference, Raster, check_outputs, write_image
from ..operators.chain import Chain
from ..placement import nominal_centre
from . import options
from .degradation import add_degradation_options, chosen_protocol, read_pair, read_scene, refuse_simulation


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scene", type=Path, help="an image file, or a folder of its bands")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--format", choices=("tif", "mat", "npy"), default="tif", help="default tif")
    add_degradation_options(parser)


def run(arguments: Namespace) -> None:
    folder = arguments.output.expanduser()
    paths = [folder / f"{name}.{arguments.format}" for name in ("coarse", "sharp", "reference")]
    sharp_files = options.open_named(arguments.sharp, arguments).paths if arguments.sharp else ()
    check_outputs([arguments.scene, *sharp_files, *options.option_files(arguments)], [*paths, folder / SETTINGS_FILE])
    protocol, scene, trial = _observe(arguments)
    coarse, sharp = trial.images
    if coarse.isnan().all():
        raise ValueError(f"every coarse pixel would see nodata in {arguments.scene}; crop it, or lower --ratio")
    grid = scene.georeference and _coarse_grid(scene.georeference, trial.sensors[0], int(trial.ratio))
    rasters = [
        replace(scene, data=coarse, georeference=grid),
        Raster(sharp, georeference=scene.georeference),
        replace(scene, data=trial.reference),
    ]
    for path, raster in zip(paths, rasters, strict=True):
        write_image(path, raster.data, like=raster)
        print(f"{path}: {options.describe_shape(raster.shape)}")
    settings = describe_run(protocol, {}, arguments.seed, blind=False)
    add_scene(settings, arguments.scene.stem, arguments.scene, trial)
    save_settings(folder, settings)


def _observe(arguments: Namespace) -> tuple[Protocol | Wald, Raster, Trial[Tensor]]:
    if arguments.protocol not in WALD_PROTOCOLS:
        protocol, scene = chosen_protocol(arguments), read_scene(arguments.scene, arguments)
        return protocol, scene, protocol.observe(scene.data, scene.wavelengths, arguments.seed)
    refuse_simulation(arguments, arguments.protocol)
    if not arguments.sharp:
        raise ValueError("Wald's protocol reduces a real pair; give its sharp image with --sharp FILE")
    wald = WALD_PROTOCOLS[arguments.protocol].with_mtf(arguments.mtf)
    scene, sharp = read_pair(arguments.scene, arguments).values()
    return wald, scene, wald.observe(scene.data, sharp.data, scene.wavelengths, arguments.seed)


def _coarse_grid(grid: Georeference, sensor: nn.Module, ratio: int) -> Georeference:
    """The grid whose pixels are centred where the sensor looks."""
    top, left = (centre - (ratio - 1) / 2 for centre in nominal_centre(Chain.of(sensor)))
    return grid.moved(Affine(ratio, 0, left, 0, ratio, top))
