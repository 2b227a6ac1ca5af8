"""Measure tiled fusion: memory and time against the scene's size, two workers against one, and tiled against whole.

    python tools/benchmark_tiling.py [--side 768] [--bands 100] [--method closed_form] [--large]

Run it on an idle machine. The scenes are synthetic, and are written a window at a time to a temporary folder.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import nn

from torchfusion import Blur, SpectralResponse, Subsample, save_sensors
from torchfusion.io import open_image, write_tiles

RATIO, SHARP_BANDS, MATERIALS, WAVES = 4, 4, 8, 48
NOISE = 0.01  # about 35 dB
PADDING = 8  # sharp pixels: a multiple of the ratio, and wider than the blur
LARGE_SIDE, LARGE_BANDS = 4096, 100
WINDOW = 256


class Landscape:
    """Patches of a few materials, as a function of place, so that any window can be made alone."""

    def __init__(self, side: int, bands: int) -> None:
        generator = torch.Generator().manual_seed(0)
        self.shape, self.generator = (bands, side, side), generator
        lengths = 2 ** (2 + 6 * torch.rand(MATERIALS, WAVES, generator=generator))  # 4 to 256 pixels
        angles, self.phases = 2 * math.pi * torch.rand(2, MATERIALS, WAVES, 1, generator=generator)
        self.down, self.across = (2 * math.pi / lengths[..., None] * turn(angles) for turn in (torch.sin, torch.cos))
        self.amplitudes = (lengths / lengths.sum(1, keepdim=True)).sqrt()[..., None]
        curves = torch.randn(bands, MATERIALS, generator=generator).cumsum(0) / bands**0.5
        self.spectra = torch.sigmoid(2 * curves + torch.randn(MATERIALS, generator=generator))
        centres = torch.linspace(0.1, 0.7, SHARP_BANDS)[:, None]
        self.response = SpectralResponse(torch.softmax(-200 * (torch.linspace(0, 1, bands) - centres) ** 2, 1))
        self.spatial = nn.Sequential(Blur.gaussian(1.7), Subsample(RATIO))

    def truth(self, rows: slice, columns: slice) -> torch.Tensor:
        return SpectralResponse(self.spectra)(self._shares(rows, columns))

    def sharp(self, rows: slice, columns: slice) -> torch.Tensor:
        return self._noisy(self.response(self.truth(rows, columns)))

    def coarse(self, rows: slice, columns: slice) -> torch.Tensor:
        down, across = (
            slice(max(RATIO * part.start - PADDING, 0), min(RATIO * part.stop + PADDING, self.shape[1]))
            for part in (rows, columns)
        )
        seen = self.spatial(self._shares(down, across))
        seen = seen[:, rows.start - down.start // RATIO :, columns.start - across.start // RATIO :]
        seen = seen[:, : rows.stop - rows.start, : columns.stop - columns.start]
        return self._noisy(SpectralResponse(self.spectra)(seen))

    def write(self, folder: Path) -> None:
        bands, side, _ = self.shape
        write_tiles(folder / "hs.tif", (bands, side // RATIO, side // RATIO), self.coarse, tile=WINDOW // RATIO)
        write_tiles(folder / "ms.tif", (SHARP_BANDS, side, side), self.sharp, tile=WINDOW)
        save_sensors(folder / "sensors.pt", [self.spatial, self.response])

    def rsnr(self, path: Path) -> float:
        fused, side, signal, error = open_image(path), self.shape[1], 0.0, 0.0
        windows = [slice(start, min(start + WINDOW, side)) for start in range(0, side, WINDOW)]
        for rows in windows:
            for columns in windows:
                truth = self.truth(rows, columns)
                signal += float(truth.square().sum())
                error += float((fused.read(rows, columns) - truth).square().sum())
        return 10 * math.log10(signal / error)

    def _shares(self, rows: slice, columns: slice) -> torch.Tensor:
        down = self.down * torch.arange(rows.start, rows.stop) + self.phases
        across = self.across * torch.arange(columns.start, columns.stop)
        fields = (self.amplitudes * down.cos()).mT @ across.cos() - (self.amplitudes * down.sin()).mT @ across.sin()
        return torch.softmax(6 * fields, 0)

    def _noisy(self, image: torch.Tensor) -> torch.Tensor:
        return image + NOISE * torch.randn(image.shape, generator=self.generator)


def measure(scene: Landscape, folder: Path, label: str, options: list[str]) -> tuple[float, float, float]:
    """Seconds, the largest process's peak in GB, and RSNR, for one command in which every process has one thread."""
    command = [sys.executable, "-m", "torchfusion", "fuse", "hs.tif", "ms.tif", "-o", "fused.tif", "--seed", "0"]
    if hasattr(os, "sync"):
        os.sync()  # or this run would wait for the disk to finish with the last one's files
    start, peak = time.perf_counter(), 0
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with psutil.Popen([*command, *options], cwd=folder, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                peak = max(peak, *map(_peak, [process, *process.children()]))
            time.sleep(0.1)
    seconds = time.perf_counter() - start
    if not (folder / "fused.tif").exists():
        raise SystemExit(f"{label}: the fusion failed")
    quality, size = scene.rsnr(folder / "fused.tif"), "x".join(map(str, scene.shape))
    (folder / "fused.tif").unlink()
    rate = seconds / scene.shape[1] ** 2 * 1e6
    print(f"| {size} | {label} | {seconds:.1f} | {rate:.1f} | {peak / 1e9:.2f} | {quality:.2f} |", flush=True)
    return seconds, peak / 1e9, quality


def _peak(process: psutil.Process) -> int:
    """Linux records the peak. Elsewhere it is the largest size that polling sees."""
    status = Path(f"/proc/{process.pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), process.memory_info().rss)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=768, help="of the small scene, a multiple of 4; default 768")
    parser.add_argument("--bands", type=int, default=100)
    parser.add_argument("--tile", default="256")
    parser.add_argument("--method", default="closed_form")
    parser.add_argument("--std", action="store_true", help="write the standard deviation too")
    parser.add_argument("--blind", action="store_true", help="estimate the sensors")
    parser.add_argument("--large", action="store_true", help="only 4096x4096x100 with the default tile; 15 GB of disk")
    arguments = parser.parse_args()
    common = ["--method", arguments.method, *["--std", "std.tif"] * arguments.std]
    common += [] if arguments.blind else ["--load-sensors", "sensors.pt"]
    tiled = [*common, "--tile", arguments.tile, "--workers"]

    print("| Scene | Run | Seconds | Seconds per megapixel | Peak GB per process | RSNR (dB) |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if arguments.large:
            (scene := Landscape(LARGE_SIDE, LARGE_BANDS)).write(folder)
            measure(scene, folder, "2 workers", [*common, "--workers", "2"])
            return
        (scene := Landscape(arguments.side, arguments.bands)).write(folder)
        whole = measure(scene, folder, "whole", common)
        small = measure(scene, folder, "1 worker", [*tiled, "1"])
        (scene := Landscape(3 * arguments.side, arguments.bands)).write(folder)
        one, two = (measure(scene, folder, f"{n} worker{'s' * (n > 1)}", [*tiled, str(n)]) for n in (1, 2))
    print(f"\nTiled less whole: {small[2] - whole[2]:+.3f} dB")
    print(f"Nine times the pixels: {one[1] / small[1] - 1:+.0%} peak memory, {one[0] / small[0]:.1f} times the time")
    print(f"Two workers: {one[0] / two[0]:.2f} times as fast as one")


if __name__ == "__main__":
    main()
