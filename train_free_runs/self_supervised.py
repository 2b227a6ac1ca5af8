"""Train a network on the two images alone, by DataConsistency's loss. The truth is only watched."""

import torch
import torch.nn.functional as F
from learning import CONTRAST, RATIO, Problem, small_network, standardised

from torchfusion import DataConsistency

problem = Problem("self_supervised", __doc__, steps=600)
coarse, sharp = problem.images
step = DataConsistency(problem.sensors, problem.noise_variance)


def enlarged(image):
    return F.interpolate(image, scale_factor=RATIO, mode="bicubic")


# It adds to the enlarged coarse image what it makes of the sharp image and of that image's detail.
start, detail = enlarged(coarse), sharp - enlarged(problem.sensors[0](sharp))
inputs = standardised(torch.cat([sharp, detail], 1))
network = small_network(inputs.shape[1], coarse.shape[1], width=16)
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=problem.steps)
for index in range(problem.steps):
    scene = start + CONTRAST * network(inputs)
    if index % 20 == 0:
        problem.log(index, scene)
    optimiser.zero_grad()
    step.loss(scene, coarse, sharp).mean().log().backward()
    optimiser.step()
    schedule.step()
problem.finish(start + CONTRAST * network(inputs))
