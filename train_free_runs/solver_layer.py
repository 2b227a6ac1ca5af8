"""The closed-form solver as a layer of a small network, trained end to end on half of the bundled scene.

A denoiser cleans the sharp image, and the solver fuses. The solver is told the wrong blur, and learns a better one.
"""

import argparse

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from torchfusion import Blur, Decimate, Fusion, SpectralResponse, metrics, simulate
from torchfusion.datasets import indian_pines


class SumsToOne(nn.Module):
    """Keeps a learnt kernel positive and of unit sum, so that training does not trade blur for brightness."""

    def forward(self, logits: Tensor) -> Tensor:
        return logits.flatten().softmax(0).view_as(logits)

    def right_inverse(self, kernel: Tensor) -> Tensor:
        return kernel.log()


class Network(nn.Module):
    def __init__(self, response: SpectralResponse) -> None:
        super().__init__()
        bands = len(response.matrix)
        self.denoiser = nn.Sequential(
            nn.Conv2d(bands, 16, 3, padding=1, padding_mode="reflect"), nn.GELU(), nn.Conv2d(16, bands, 1)
        )
        guess = register_parametrization(Blur.gaussian(1.0, size=7, learnable=True), "kernel", SumsToOne())
        self.solver = Fusion([nn.Sequential(guess, Decimate(4)), response], method="closed_form", reconcile=False)

    def forward(self, hs: Tensor, ms: Tensor) -> Tensor:
        level, spread = ms.mean((2, 3), keepdim=True), ms.std((2, 3), keepdim=True)
        return self.solver(hs, ms + 0.1 * spread * self.denoiser((ms - level) / spread))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    steps = parser.parse_args().steps

    torch.manual_seed(0)
    cube, wavelengths = indian_pines()
    train, test = cube[None, ::4].chunk(2, -2)
    response = SpectralResponse.from_sensor("landsat7", wavelengths[::4])
    sensors = [nn.Sequential(Blur.gaussian(2.0), Decimate(4)), response]
    held_out = simulate(test, sensors, snr=[35, 25], seed=0)

    network = Network(response)
    groups = [{"params": network.denoiser.parameters()}, {"params": network.solver.parameters(), "lr": 0.1}]
    optimiser = torch.optim.Adam(groups, lr=1e-2)
    for step in range(steps + 1):
        if step % 20 == 0 or step == steps:
            with torch.no_grad():
                print(f"step {step:3}: RSNR {metrics.rsnr(network(*held_out), test).item():.2f} dB on the other half")
        loss = nn.functional.mse_loss(network(*simulate(train, sensors, snr=[35, 25])), train).log()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()


if __name__ == "__main__":
    main()
