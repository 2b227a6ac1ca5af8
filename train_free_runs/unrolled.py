"""Train an unrolled network: FusionLayer starts it, and DataConsistency follows each learnt correction."""

import torch
from learning import CONTRAST, SNR, Problem, small_network, standardised
from torch import Tensor, nn

from torchfusion import DataConsistency, FusionLayer, simulate


class Unrolled(nn.Module):
    def __init__(self, problem: Problem, stages: int = 2) -> None:
        super().__init__()
        bands, sharp_bands = (image.shape[1] for image in problem.images)
        self.start, self.step = FusionLayer(problem.sensors), DataConsistency(problem.sensors, problem.noise_variance)
        self.corrections = nn.ModuleList(small_network(bands + sharp_bands, bands) for _ in range(stages))
        self.log_weights = nn.Parameter(torch.full((stages,), 12.0))

    def forward(self, coarse: Tensor, sharp: Tensor) -> Tensor:
        scene = self.start(coarse, sharp)
        for correction, weight in zip(self.corrections, self.log_weights.exp(), strict=True):
            prior = scene + CONTRAST * correction(standardised(torch.cat([scene, sharp], 1)))
            scene = self.step(prior, coarse, sharp, weight=weight)
        return scene


problem = Problem("unrolled", __doc__, steps=1000)
network = Unrolled(problem)
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=problem.steps)
for step in range(problem.steps):
    if step % 50 == 0:
        problem.log(step, network(*problem.images))
    truth = problem.patches()
    loss = nn.functional.mse_loss(network(*simulate(truth, problem.sensors, SNR)), truth).log()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
problem.finish(network(*problem.images))
