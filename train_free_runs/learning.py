"""What the three examples of the layers share: the problem, a small network, and the log."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from torchfusion import Adaptive, Blur, Decimate, FusionLayer, SpectralResponse, fuse, metrics, simulate
from torchfusion.datasets import indian_pines
from torchfusion.simulation import noise_deviation

RATIO, SNR, TRAINING_ROWS = 4, 35, 80
CONTRAST = 0.05  # about that of the scene: the unit in which the networks see and correct it


class Problem:
    """Every fifth band of the bundled scene. Its top is for training, and the rest is `truth`, seen as `images`."""

    def __init__(self, name: str, description: str | None, steps: int) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--steps", type=int, default=steps)
        parser.add_argument("--log-dir", type=Path, default=Path(__file__).parent / "logs" / name)
        arguments = parser.parse_args()
        self.name, self.steps, self.writer = name, arguments.steps, SummaryWriter(arguments.log_dir)

        torch.manual_seed(0)
        scene, wavelengths = indian_pines()
        scene = scene[None, ::5] / scene.max()
        self.training, self.truth = scene[:, :, :TRAINING_ROWS], scene[:, :, TRAINING_ROWS:]
        response = SpectralResponse.from_sensor("ikonos", wavelengths[::5])
        self.sensors = [nn.Sequential(Blur.gaussian(1.3), Decimate(RATIO)), response]
        self.images = simulate(self.truth, self.sensors, SNR, seed=0)
        self.noise_variance = [noise_deviation(image[0], SNR).square() for image in self.images]

        adaptive = fuse(self.images, self.sensors, method=Adaptive(uncertainty=False)).image
        baselines = {"FusionLayer": FusionLayer(self.sensors)(*self.images), "adaptive": adaptive}
        self.baselines = {name: self.rsnr(image) for name, image in baselines.items()}

    def patches(self, count: int = 8, side: int = 32) -> Tensor:
        corners = zip(*(torch.randint(length - side + 1, (count,)) for length in self.training.shape[2:]), strict=True)
        patches = torch.cat([self.training[..., top : top + side, left : left + side] for top, left in corners])
        return patches.rot90(int(torch.randint(4, ())), (2, 3))

    def rsnr(self, image: Tensor) -> float:
        return metrics.rsnr(image.detach(), self.truth).item()

    def log(self, step: int, image: Tensor) -> None:
        """The image's score, on one chart with the baselines'."""
        self.writer.add_scalars("quality/rsnr", {self.name: self.rsnr(image), **self.baselines}, step)

    def finish(self, image: Tensor) -> None:
        self.log(self.steps, image)
        self.writer.close()
        for name, score in (self.baselines | {self.name: self.rsnr(image)}).items():
            print(f"{name:16}RSNR {score:.2f} dB")
        print(f"tensorboard --logdir {self.writer.log_dir}")


def small_network(inputs: int, outputs: int, width: int = 32) -> nn.Module:
    """It starts as zero."""
    first, second = (nn.Conv2d(count, width, 3, padding=1, padding_mode="replicate") for count in (inputs, width))
    last = nn.Conv2d(width, outputs, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(first, nn.GELU(), second, nn.GELU(), last)


def standardised(image: Tensor) -> Tensor:
    return (image - image.mean((2, 3), keepdim=True)) / CONTRAST
