"""torchfusion as the baseline inside an evaluation loop, on four crops of the bundled scene."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchfusion import Blur, Decimate, Fusion, SpectralResponse, metrics, simulate
from torchfusion.datasets import indian_pines

cube, wavelengths = indian_pines()
crops = torch.stack([crop for half in cube.chunk(2, -2) for crop in half.chunk(2, -1)])
sensors = [nn.Sequential(Blur.gaussian(1.7), Decimate(4)), SpectralResponse.from_sensor("landsat7", wavelengths)]
loader = DataLoader(TensorDataset(*simulate(crops, sensors, snr=[35, 30], seed=0), crops), batch_size=2)

# Your own network goes in this table: anything that maps (hs, ms) to a batch of images.
models = {method: Fusion(sensors, method, seed=0) for method in ("bicubic", "closed_form", "adaptive")}

with torch.inference_mode():
    for name, model in models.items():
        scores = torch.cat([metrics.rsnr(model(hs, ms), truth) for hs, ms, truth in loader])
        print(f"{name:12} RSNR {scores.mean():.2f} dB over {len(scores)} crops")
