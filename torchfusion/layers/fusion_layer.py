"""The closed form as a layer."""

from torch import Tensor

from ..core.context import no_autocast
from ..core.grid import Size
from ..core.transforms import Basis, cosine_rows
from ..kriging.grids import Grids
from ..kriging.model import Pair, kriged
from .base import SensorLayer, as_given
from .noise import noise_deviations
from .sampling import Sampling


class FusionLayer(SensorLayer[tuple[Sampling, Basis, Grids]]):
    """`layer(coarse, sharp)` is the training-free fusion of a batch, as one differentiable graph.

    It runs the regression kriging of the method "closed_form", fitted to each scene. Only its estimate of the noise is
    its own, so the two images are usually close, but not equal.

    It takes no nodata, estimates no sensors, does not model a real pair and gives no `std`. For those, use `Fusion`.

    Args:
        sensors: One for each image, as for `DataConsistency`. One blurs or decimates, and the others only mix bands.

    Raises:
        ValueError: If the sensors are of another kind, such as a `Warp`.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> truth = torch.rand(3, 4, 16, 16)
        >>> tf.FusionLayer(sensors)(*(sensor(truth) for sensor in sensors)).shape
        torch.Size([3, 4, 16, 16])
    """

    def forward(self, *images: Tensor) -> Tensor:
        """Fuse each scene of a batch.

        Args:
            *images: In their sensors' order, each (batch, bands, height, width), with no nodata.

        Returns:
            The coarse image's bands on the sharp image's grid, in the coarse image's units.

        Raises:
            ValueError: If the shapes do not fit the sensors.
        """
        dtype = self._check(images)
        with no_autocast(images[0].device):
            batch = self._batch(images, dtype)
            sampling, nearest, grids = self._plan(batch.size, batch.coarse)
            self._check_fit(sampling, batch)
            coverage = sampling.rows.sum(3, keepdim=True) * sampling.columns.sum(3, keepdim=True).mT

            def fused(coarse: Tensor) -> Tensor:
                deviations = noise_deviations(coarse, batch.sharp, batch.response, nearest)
                pair = Pair(coarse, batch.sharp, deviations, nearest.analyse, batch.response)
                return kriged(pair, grids).image(grids)

            scene = fused(batch.coarse / coverage)
            if sampling.kernel is not None:  # again, as if the nearest separable sensor had taken the image
                scene = fused((batch.coarse - sampling(scene)) / coverage + nearest.analyse(scene))
        return as_given(scene, images)

    def _new_plan(self, sampling: Sampling) -> tuple[Sampling, Basis, Grids]:
        def cosines(size: Size) -> Basis:
            return Basis(*(cosine_rows(length, length, sampling.rows)[None, None] for length in size))

        nearest = Basis(*(matrix / matrix.sum(3, keepdim=True) for matrix in sampling.matrices))
        return sampling, nearest, Grids.of(*nearest, cosines, sampling.rows.dtype)
