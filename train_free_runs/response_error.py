"""RSNR against the error in the spectral response (FSNR). The paper says that it stays ahead above 8 dB.

The images are made with the true response, and the methods are told one with white noise added. As in the paper, the
noise goes on the non-zero entries only, and FSNR is the mean square of all entries over its variance. The baselines do
not use the response, so their lines are flat. "hmc" stands for the paper's slower sampler of the same model.
"""

import torch
from experiment import Experiment, run
from torch.utils.tensorboard import SummaryWriter

from torchfusion import SpectralResponse, fuse, metrics, pictures
from torchfusion.comparison import PROTOCOLS, Table

FSNRS = (0, 5, 8, 10, 15, 20, 30)  # dB
METHODS = ("hardie", "zhang", "hmc", "closed_form", "adaptive")
# {curve: (method, whether it may correct the response from the images)}
CURVES = {name: (name, False) for name in METHODS} | {"adaptive_refined": ("adaptive", True)}


def main(experiment: Experiment) -> None:
    seen = PROTOCOLS["paper"].observe(experiment.cube, experiment.wavelengths, experiment.seed)
    spatial, true = seen.sensors[0], seen.sensors[1].matrix
    # One direction of error at every level, so that the curves show its size alone.
    error = torch.randn(true.shape, generator=torch.Generator().manual_seed(experiment.seed))
    error *= (true != 0) * true.square().mean().sqrt()
    levels = FSNRS[2::4] if experiment.quick else FSNRS
    figure, ((panel,),) = pictures.new_figure(1, 1, (6, 4))
    rows = []
    for curve, (name, refine) in CURVES.items():
        scores = []
        with SummaryWriter(experiment.folder / curve, purge_step=0) as writer:
            for fsnr in levels:
                sensors = [spatial, SpectralResponse(true + error * 10 ** (-fsnr / 20))]
                result = fuse(seen.images, sensors, method=experiment.method(name), seed=experiment.seed, refine=refine)
                scores.append(float(metrics.rsnr(result.image, seen.reference)))
                writer.add_scalar("rsnr_by_fsnr", scores[-1], fsnr)
        panel.plot(levels, scores, ".-", label=curve)
        rows.append([curve, *scores])
    panel.set(xlabel="FSNR (dB)", ylabel="RSNR (dB)")
    pictures.add_legend(panel)
    figure.savefig(experiment.folder / "response_error.png")
    experiment.report("response_error", Table(["RSNR (dB) at an FSNR of", *(f"{fsnr} dB" for fsnr in levels)], rows))


if __name__ == "__main__":
    run(main)
