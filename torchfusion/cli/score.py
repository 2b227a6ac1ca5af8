"""Score a fused image, against a reference or against the images it came from.

With a REFERENCE: RSNR, SAM, UIQI, ERGAS, DD, PSNR, SSIM and Q2n. With --coarse and --sharp: D_lambda, D_s and QNR.
Images are named as for `fuse`.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .. import metrics
from ..comparison.results import HEADINGS
from ..comparison.tables import Table
from . import options

USUAL_RATIO = 4  # the heading of ERGAS always shows the ratio that was used
FORMATS = {"text": lambda table: f"{table}\n", "csv": Table.csv, "markdown": Table.markdown, "latex": Table.latex}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("estimate", help="the fused image")
    parser.add_argument("reference", nargs="?", help="the true scene")
    parser.add_argument("--ratio", type=float, metavar="N", help="for ERGAS; by default that of --coarse, or else 4")
    parser.add_argument("--coarse", metavar="FILE", help="the coarse input, for D_lambda")
    parser.add_argument("--sharp", metavar="FILE", help="the sharp input too, for D_s and QNR")
    parser.add_argument("--format", choices=FORMATS, default="text", help="default text")
    options.add_reading_options(parser)


def run(arguments: Namespace) -> None:
    if arguments.coarse is None and (arguments.sharp or arguments.reference is None):
        raise ValueError("give a reference image to score against, or the inputs as --coarse FILE [--sharp FILE]")
    estimate = options.open_named(arguments.estimate, arguments).read()
    reference, coarse, sharp = (
        None if name is None else options.open_named(name, arguments).read()
        for name in (arguments.reference, arguments.coarse, arguments.sharp)
    )
    scores: dict[str, float] = {}
    if reference is not None:
        if (ratio := arguments.ratio) is None:
            ratio = USUAL_RATIO if coarse is None else round(estimate.shape[1] / coarse.shape[1])
        scores = {HEADINGS[key]: value for key, value in metrics.score(estimate, reference, ratio).items()}
        scores = {f"{key} (ratio {ratio:g})" if key == "ERGAS" else key: value for key, value in scores.items()}
    if coarse is not None:
        scores["D_lambda"] = float(metrics.d_lambda(estimate, coarse))
    if coarse is not None and sharp is not None:
        scores["D_s"] = float(metrics.d_s(estimate, coarse, sharp))
        scores["QNR"] = float(metrics.qnr(estimate, coarse, sharp))
    table = Table(["Image", *scores], [[Path(arguments.estimate).name, *scores.values()]])
    print(FORMATS[arguments.format](table), end="")
