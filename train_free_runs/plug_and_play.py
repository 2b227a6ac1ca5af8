"""Plug-and-play: alternate any denoiser with DataConsistency, while the noise that it expects falls."""

import torch
import torch.nn.functional as F
from learning import Problem
from torch import Tensor

from torchfusion import DataConsistency, FusionLayer


def denoise(image: Tensor, sigma: float) -> Tensor:
    """Put your own here. This one smooths each principal component where its detail is no more than noise."""
    mean = image.mean((2, 3), keepdim=True)
    axes = torch.linalg.eigh(image[0].flatten(1).cov()).eigenvectors
    components = torch.einsum("bk,nbhw->nkhw", axes, image - mean)
    smooth = F.avg_pool2d(components, 3, 1, 1, count_include_pad=False)
    energy = F.avg_pool2d((components - smooth).square(), 3, 1, 1, count_include_pad=False)
    return mean + torch.einsum("bk,nkhw->nbhw", axes, torch.lerp(smooth, components, energy / (energy + sigma**2)))


problem = Problem("plug_and_play", __doc__, steps=30)
step = DataConsistency(problem.sensors, problem.noise_variance)
scene = FusionLayer(problem.sensors)(*problem.images)
for index, sigma in enumerate(torch.logspace(-1.7, -2.7, problem.steps).tolist()):
    problem.log(index, scene)
    scene = denoise(step(scene, *problem.images, weight=sigma**-2), sigma)
problem.finish(scene)
