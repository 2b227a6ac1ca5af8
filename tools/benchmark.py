"""Time and peak memory of each method, on one and two threads. Run it on an idle machine.

It takes about 30 minutes, most of them at the large size. Every row is a fresh process.
Times are also given in two units that carry over to other machines: the FFT of the
fused cube, and the yardstick, one plain autograd gradient through all the bands of the smallest problem.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchfusion import HMC, Blur, ConvergenceWarning, SpectralResponse, Subsample, fuse, simulate
from torchfusion.comparison import Table
from torchfusion.datasets import indian_pines
from torchfusion.methods import METHODS
from torchfusion.operators.blur import fold_indices

SHAPES = {"small": (93, 128, 64), "medium": (31, 512, 512), "large": (31, 1620, 1620)}
# Past the smallest size a whole chain takes minutes to hours, and every sweep costs the same.
SHORT_CHAINS = {"hmc": HMC(draws=15, burn_in=5), "paper": HMC.paper(draws=2, burn_in=0)}
REPEAT_FOR = 3.0  # seconds; the quickest of the runs that fit counts


def problem(shape: tuple[int, int, int], padding: str, sharp_bands: int = 4) -> tuple[list[Tensor], list[nn.Module]]:
    """The bundled scene, mirrored out to `shape`, under the paper's blur and noise."""
    cube = indian_pines()[0][torch.linspace(0, 199, shape[0]).long()]
    rows, columns = (fold_indices(torch.arange(side), cube.shape[1], "reflect") for side in shape[1:])
    response = torch.stack([bands.mean(0) for bands in torch.eye(shape[0]).tensor_split(sharp_bands)])
    sensors = [nn.Sequential(Blur.box(5, padding), Subsample(4)), SpectralResponse(response)]
    return simulate(cube[:, rows][:, :, columns], sensors, [35, 30], seed=0), sensors


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def yardstick() -> float:
    (coarse, sharp), (_, response) = problem(SHAPES["small"], "circular")
    basis, coefficients = torch.randn(93, 10), torch.randn(10, 128 * 64, requires_grad=True)
    box = torch.full((93, 1, 5, 5), 1 / 25)

    def gradient() -> object:
        scene = (basis @ coefficients).view(1, 93, 128, 64)
        seen = F.conv2d(F.pad(scene, (2, 2, 2, 2), "circular"), box, groups=93)[..., ::4, ::4]
        energy = (seen - coarse).square().sum() + (response(scene) - sharp).square().sum()
        return torch.autograd.grad(energy, coefficients)

    return statistics.median(seconds(gradient) for _ in range(100))


def transform(shape: tuple[int, int, int]) -> float:
    cube = torch.rand(shape)
    return min(seconds(lambda: torch.fft.rfft2(cube)) for _ in range(5))


def measure(name: str, size: str, padding: str) -> tuple[float, float]:
    """Seconds, and the peak memory in GB beyond what the process held before the call."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    images, sensors = problem(SHAPES[size], padding, 1 if name == "aihs" else 4)
    method = name if size == "small" else SHORT_CHAINS.get(name, name)
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak that making the problem caused
    before = psutil.Process().memory_info().rss
    times = [seconds(lambda: fuse(images, sensors, method=method, seed=0, progress=False))]
    peak = peak_memory()
    while sum(times) < REPEAT_FOR:
        times.append(seconds(lambda: fuse(images, sensors, method=method, seed=0, progress=False)))
    return min(times), (peak - before) / 1e9


def peak_memory() -> int:
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(threads: int, task: Callable, *arguments: object):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (threads,)) as pool:
        return pool.submit(task, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--sizes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--padding", choices=["circular", "reflect"], default="circular")
    arguments = parser.parse_args()
    unit = in_new_process(1, yardstick)
    print(f"One yardstick: {1000 * unit:.1f} ms. Ratios are for one thread.", flush=True)
    for size in arguments.sizes:
        fft, rows = in_new_process(1, transform, SHAPES[size]), []
        for name in arguments.methods:
            (one, peak), (two, other_peak) = (in_new_process(n, measure, name, size, arguments.padding) for n in (1, 2))
            chain = SHORT_CHAINS.get(name) if size != "small" else None
            label = name if chain is None else f"{name}, {chain.draws + chain.burn_in} sweeps"
            print(f"{size}: {label} took {one:.3g} s", file=sys.stderr, flush=True)
            rows.append([label, one, two, one / unit, one / fft, peak, other_peak])
        header = ["method", "s, 1 thread", "s, 2 threads", "yardsticks", "FFTs", "GB, 1 thread", "GB, 2 threads"]
        print(f"\n{'x'.join(map(str, SHAPES[size]))}, one FFT {1000 * fft:.1f} ms\n{Table(header, rows)}", flush=True)


if __name__ == "__main__":
    main()
