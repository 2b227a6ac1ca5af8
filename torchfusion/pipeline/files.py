"""Fusion from file to file: whole if the scene fits in memory, and in tiles if not."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..core.memory import available_memory
from ..core.notices import collecting, warn
from ..core.randomness import choose_seed
from ..core.tensors import whole_number
from ..inputs import Inputs, check_noise_variance
from ..io import Source, check_outputs, open_image, write_image
from ..io.encoding import stored_type
from ..io.reading import FilePath, ImagePath, absolute
from ..io.writing import check_format
from ..methods import resolve_method
from ..methods.base import Method
from ..monitoring import Monitor, open_writer
from ..report.assessment import Assessment
from ..report.page import checked_path, log_page, save_page
from ..result import FusionInterrupted, FusionResult
from ..scenes import fuse_inputs
from ..storage import old_formats
from .reporting import Outputs, of_files, output_template
from .scene import FileScene, Request, Written
from .tiling.folder import Folder
from .tiling.runner import fuse_in_tiles


def fuse_files(
    inputs: Sequence[ImagePath | Source],
    output: FilePath,
    sensors: Sequence[nn.Module | None] | None = None,
    *,
    method: str | Method[Any] = "hmc",
    std: FilePath | None = None,
    seed: int | None = None,
    noise_variance: Sequence[Any] | None = None,
    refine: bool = False,
    tile: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    log_dir: FilePath | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    dtype: Any = None,
    keep_collar: bool = False,
    all_bands: bool = False,
    guess: ImagePath | Source | None = None,
    report: FilePath | None = None,
) -> Written:
    """Fuse image files into `output`, which gets the sharpest one's grid and the coarse one's bands.

    Files are taken as real images, so they are always reconciled. A tiled run that was stopped goes on when the call
    is repeated. The output has nodata in bad bands, and where no sensor saw the ground.

    Args:
        inputs: for each image a file, a folder or list of band files, or what `io.open_image` returns.
        output: the file to write. Its ending picks the format; a tiled run writes TIFF.
        sensors: as for `fuse`. A `Blur` with no subsampling gets its ratio and its offset from the files. One that
            subsamples is taken at its word, with a warning if the georeferencing disagrees.
        method: as for `fuse`.
        std: a file for the posterior standard deviation.
        seed: as for `fuse`.
        noise_variance: as for `fuse`.
        refine: as for `fuse`.
        tile: the side of a tile, in sharp pixels, rounded up to a multiple of the ratios. By default, tiles are for
            workers and for scenes that might not fit.
        workers: how many local processes fuse tiles, with one thread each; Windows allows 61. By default, one for each
            of PyTorch's threads, memory allowing. A script needs a `__main__` guard only if it defines the method.
        scheduler: a `dask.distributed` client or a scheduler's address, whose workers then fuse the tiles. They need
            this version of torchfusion. The survey, the fit and the join run in this process.
        log_dir: as for `fuse`.
        progress: as for `fuse`.
        checkpoint: as for `fuse`, if the scene is fused whole.
        dtype: the output's type, as for `write_image`. The standard deviation is always written as floats.
        keep_collar: take a constant fill around a scene as data. By default it is nodata, with a warning.
        all_bands: as for `fuse`.
        guess: a file that holds another method's result, on the output's grid.
        report: a .png or .pdf file for the page of `FusionResult.report`. That of a tiled run shows one window.

    Returns:
        The output's `shape` as (bands, height, width), the `sensors` that were used, the four figures of a result's
        `diagnostics`, and the numbers of `tiles`, `empty_tiles` and `resumed_tiles`.

    Raises:
        ValueError: if an input cannot be read or placed, an output would overwrite one, or an unfinished run at
            `output` had other inputs or settings.

    Example:
        >>> import tempfile, torch, torchfusion as tf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tf.write_image(coarse := f"{folder}/ms.tif", torch.rand(4, 4, 4))
        ...     tf.write_image(sharp := f"{folder}/pan.tif", torch.rand(1, 8, 8))
        ...     sensors = [tf.Decimate(2), tf.SpectralResponse([[0.25] * 4])]
        ...     tf.fuse_files([coarse, sharp], f"{folder}/fused.tif", sensors, method="bicubic").shape
        (4, 8, 8)
    """
    settings = resolve_method(method).giving_std(std is not None)
    page = None if report is None else checked_path(report)
    tile, workers = (None if n is None else whole_number(n, name) for n, name in ((tile, "tile"), (workers, "workers")))
    seed = None if seed is None else choose_seed(seed)
    outputs = [absolute(path) for path in (output, std) if path is not None]
    stored, folder = None if dtype is None else stored_type(dtype), Folder.beside(outputs[0])
    # None is the scene's own type. A standard deviation is often under one count, so it is never rounded.
    types = dict(zip(outputs, [stored, stored if stored is not None and stored.kind == "f" else None], strict=False))
    with collecting() as on_opening:
        scene = FileScene.open(inputs, sensors, partial(old_formats.as_then_read, folder.version, keep_collar))
    if guess is not None:
        settings.check_guess(all_bands)
        scene = scene.with_guess(guess if isinstance(guess, Source) else open_image(guess))
    check_outputs([*inputs, scene.template(all_bands)], [*outputs, checkpoint, page])
    old_formats.set_aside_other_bands(folder.path, folder.version, scene.images, scene.sharpest, scene.shape[0])
    asked = tile is not None or scheduler is not None or (workers or 1) > 1
    might_not_fit = settings.memory(scene.shape, scene.dtype.itemsize, at_worst=True) > available_memory()
    tiled = asked or might_not_fit or folder.record.exists()
    for path in outputs:
        check_format(path, tiled=tiled)
    if tiled and checkpoint is not None:
        raise ValueError("this scene is fused in tiles, and a tiled run resumes by itself; leave out the checkpoint")
    if page is not None and not tiled and resolve_method(method).gives_std:  # tiles keep theirs only for a file
        settings = settings.giving_std(True)
    shapes = [(1, image.source.shape[0]) for image in scene.images]
    (variances,) = check_noise_variance(noise_variance, shapes, torch.device("cpu"))
    request = Request(scene, settings, seed, variances, refine, tile, std is not None, all_bands)
    with scene.naming_files() as notices, open_writer(log_dir, None, settings.resumable) as writer, torch.no_grad():
        monitor = Monitor(writer, progress)
        if tiled:
            written, assessment = fuse_in_tiles(request, types, workers, scheduler, monitor)
        else:
            written, assessment = _fuse_whole(request, types, checkpoint, monitor, bool(page or writer))
        record = replace(assessment.record, notices=[*on_opening, *notices])
        assessment = replace(assessment, record=record)
        if page is not None:
            save_page(page, assessment)
        if writer is not None:
            log_page(writer, assessment)
    return replace(written, diagnostics=assessment.figures())


def _fuse_whole(
    request: Request, outputs: Outputs, checkpoint: FilePath | None, monitor: Monitor, for_a_page: bool
) -> tuple[Written, Assessment]:
    request = replace(request, scene=request.scene.registered())
    images, grids = request.scene.whole()
    inputs = Inputs([image[None] for image in images], [request.acquisition(grids)], request.all_bands)
    try:
        result = fuse_inputs(inputs, request.method, request.seed, checkpoint, [monitor])
    except FusionInterrupted as interruption:
        _write(interruption.result, request, outputs)
        raise
    _write(result, request, outputs)
    (bands, height, width), assessment = result.image.shape, result._assess(0, with_std=for_a_page)
    return Written((bands, height, width), result.sensors), of_files(assessment, request.scene, result.sensors)


def _write(result: FusionResult, request: Request, outputs: Outputs) -> None:
    """The image comes first, so that Ctrl-C while its standard deviation is worked out loses nothing."""
    template = output_template(request, result._seed)
    for (path, dtype), name in zip(outputs.items(), ("image", "std"), strict=False):
        if (layer := getattr(result, name)) is None:
            warn(f"{path} is not written: a standard deviation takes at least two draws")
        else:
            write_image(path, layer.masked_fill(~result.observed, torch.nan), template, dtype=dtype)
