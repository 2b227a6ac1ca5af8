"""Operators that act on each pixel's spectrum."""

import os
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..core.blocks import allocate
from ..core.grid import Size
from ..io.errors import Refusal
from ..io.number_table import read_response
from .base import Learnable, Operator, operand
from .response_curves import Bands, bands_matrix, pick_bands, sensor_matrix, table_matrix


def mix(matrix: Tensor, image: Tensor) -> Tensor:
    """An (out, in) matrix applied to the bands of a (..., in, height, width) image."""
    return torch.unflatten(matrix.to(image) @ image.flatten(-2), -1, image.shape[-2:])


def mix_stack(matrix: Tensor, image: Tensor) -> Tensor:
    """`mix` for the solvers, whose results are whole (channels, height, width) stacks."""
    if torch.is_grad_enabled():
        return mix(matrix, image)
    mixed = allocate(image, (len(matrix), *image.shape[1:]))
    torch.mm(matrix.to(image), image.flatten(1), out=mixed.flatten(1))
    return mixed


class SpectralResponse(Operator):
    """A spectral response function (SRF): each of the sensor's bands as a weighted sum of the scene's.

    forward: y = matrix x, at every pixel.
    adjoint: x = matrix^T y.

    `from_sensor`, `from_bands` and `from_csv` sample each band's curve at the scene's wavelengths, and scale it to sum
    to 1. Wavelengths may come in any order, in nm or, if all are under 30, in micrometres. A band that the scene covers
    only in part becomes the mean of that part. One in which no wavelength reaches 5% of the peak is refused.

    Args:
        matrix: (sensor bands, scene bands).
        learnable: True makes the matrix a parameter. With "normalised", each row stays non-negative and sums to 1.
            That is a PyTorch parametrisation, so store the module by its `state_dict`, or by `save_sensors`.

    Raises:
        ValueError: if the matrix is not two-dimensional and finite.

    Example:
        >>> import torch, torchfusion as tf
        >>> tf.SpectralResponse([[0.5, 0.5, 0.0]])(torch.tensor([1.0, 3.0, 9.0]).view(3, 1, 1))
        tensor([[[2.]]])
    """

    matrix: Tensor

    def __init__(self, matrix: Any, learnable: Learnable = False) -> None:
        super().__init__()
        self._hold("matrix", matrix, 2, learnable, summed=1)

    @classmethod
    def from_sensor(cls, name: str, wavelengths: Any, bands: Bands = None, learnable: Learnable = False) -> Self:
        """A catalogued sensor, with each band flat between its half-maximum points. Rows sum to 1.

        For real images, prefer the whole curves, by `from_csv`, or let `fuse` estimate the response.

        Args:
            name: such as "ikonos", "landsat8" or "rgb". Case, spaces and dashes do not matter. With "nominal" after it,
                the data sheet's edges are used.
            wavelengths: the centre of each of the scene's bands, in nm or micrometres.
            bands: which, in which order: names, or the sensor's own numbers, which are no indices. For Sentinel-2,
                `["blue", 3, "B04", "B8"]` are the four 10 m bands. By default, the multispectral product's.
            learnable: as for the class.

        Returns:
            The response, whose `matrix` is (sensor bands, scene bands).

        Raises:
            ValueError: for an unknown sensor or band, or a band that none of the wavelengths falls in.

        Example:
            >>> import torchfusion as tf
            >>> tf.SpectralResponse.from_sensor("ikonos", [500, 600, 700], bands=["pan"]).matrix
            tensor([[0.0000, 0.5000, 0.5000]])
        """
        return cls(torch.tensor(sensor_matrix(name, wavelengths, bands), dtype=torch.get_default_dtype()), learnable)

    @classmethod
    def from_bands(cls, centres: Any, fwhm: Any, wavelengths: Any, learnable: Learnable = False) -> Self:
        """Gaussian bands. Rows sum to 1.

        Args:
            centres: of the sensor's bands, in nm or micrometres.
            fwhm: their full width at half maximum, in the same unit: one number, or one per band.
            wavelengths: the centre of each of the scene's bands, in nm or micrometres.
            learnable: as for the class.

        Returns:
            The response, whose `matrix` is (sensor bands, scene bands).

        Raises:
            ValueError: for a band that none of the wavelengths falls in, or widths that do not fit the centres.

        Example:
            >>> import torchfusion as tf
            >>> tf.SpectralResponse.from_bands([550], 100, [500, 550, 600]).matrix
            tensor([[0.2500, 0.5000, 0.2500]])
        """
        return cls(torch.tensor(bands_matrix(centres, fwhm, wavelengths), dtype=torch.get_default_dtype()), learnable)

    @classmethod
    def from_csv(
        cls, path: str | os.PathLike[str], wavelengths: Any, bands: Bands = None, learnable: Learnable = False
    ) -> Self:
        """Measured curves, interpolated linearly and taken as zero beyond their ends. Rows sum to 1.

        | In the file | What happens |
        |---|---|
        | Commas, semicolons, tabs, bars or spaces; decimal commas | Detected |
        | UTF-8 or UTF-16 | Detected. Anything else is read as Windows-1252, which can garble labels but not numbers. |
        | Titles, `#` comments, a line of units, columns of text | Skipped |
        | No headings | Band, wavelength, response if the first column repeats; else wavelength, then bands 1, 2, ... |
        | An empty, `n/a` or `NaN` response | That point is left out |
        | A negative response | Taken as 0 |

        Args:
            path: a text table with columns band, wavelength and response, or with a column or a line for each band.
            wavelengths: the centre of each of the scene's bands, in nm or micrometres.
            bands: which to keep, by the table's labels; "9_PAN" also answers to 9 and to "pan". By default all, in the
                table's order.
            learnable: as for the class.

        Returns:
            The response, whose `matrix` is (sensor bands, scene bands).

        Raises:
            ValueError: for other text in place of a number, thousands separators, a band with one point, or one that
                none of the wavelengths falls in.

        Example:
            >>> import tempfile, numpy
            >>> rows = [[400, 1, 0], [500, 1, 0], [600, 0, 1]]
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     numpy.savetxt(f"{folder}/srf.csv", rows, "%g", ",", header="wavelength,blue,red", comments="")
            ...     SpectralResponse.from_csv(f"{folder}/srf.csv", [400, 500, 600]).matrix
            tensor([[0.5000, 0.5000, 0.0000],
                    [0.0000, 0.0000, 1.0000]])
        """
        return cls(torch.tensor(table_matrix(path, wavelengths, bands), dtype=torch.get_default_dtype()), learnable)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        scene_bands: int | None = None,
        *,
        wavelengths: Any = None,
        bands: Bands = None,
        learnable: Learnable = False,
    ) -> Self:
        """A bare matrix, as papers share it: either way round, and with no wavelengths. It is not normalised.

        Args:
            path: a .mat, .npy, .npz, HDF5 or text file. Of several variables, the one that fits the scene is taken, or
                else "FILE:NAME" picks it.
            scene_bands: how many bands the scene has. By default, the longer side of the matrix.
            wavelengths: the scene's, in nm. With them, a table of curves is read too, as by `from_csv`.
            bands: which sharp bands to keep, counted from 1.
            learnable: as for the class.

        Returns:
            The response, whose `matrix` is (sharp bands, scene bands). A square one is taken as it is stored.

        Raises:
            ValueError: if the file holds no one matrix that fits the scene.

        Example:
            >>> import tempfile, numpy
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     numpy.save(f"{folder}/srf.npy", numpy.full((31, 3), 1 / 31))
            ...     SpectralResponse.from_file(f"{folder}/srf.npy", scene_bands=31)
            SpectralResponse(31 -> 3 bands)
        """
        file, variable = Path(path).expanduser(), None
        if ":" in file.name and not file.exists():
            name, _, variable = str(file).rpartition(":")
            file = Path(name)
        try:
            matrix = read_response(file, scene_bands or (None if wavelengths is None else len(wavelengths)), variable)
        except Refusal:
            raise
        except ValueError as error:
            if wavelengths is None:
                raise ValueError(f"{error}. Curves need the scene's wavelengths; add --wavelengths") from error
            return cls.from_csv(file, wavelengths, bands, learnable)
        if bands is not None:
            matrix = matrix[pick_bands(bands, [(str(row + 1),) for row in range(len(matrix))], str(file))]
        return cls(torch.tensor(matrix, dtype=torch.get_default_dtype()), learnable)

    def forward(self, image: Tensor) -> Tensor:
        return mix(self.matrix, operand(image, self.matrix.shape[1]))

    def adjoint(self, image: Tensor, size: Size | None = None) -> Tensor:
        return mix(self.matrix.T, operand(image, self.matrix.shape[0]))

    def extra_repr(self) -> str:
        return f"{self.matrix.shape[1]} -> {self.matrix.shape[0]} bands"


class BandGain(Operator):
    """Each band in a sensor's own units. Fusion takes the offset off the image, which leaves a linear sensor.

    forward: y[b] = gain[b] x[b] + offset[b].
    adjoint, of the linear part: x[b] = gain[b] y[b].

    Args:
        gain: (bands,), in the image's units per unit of the scene.
        offset: (bands,), in the image's units. By default it is zero.
        learnable: makes both parameters.

    Raises:
        ValueError: if their lengths differ.

    Example:
        >>> import torch, torchfusion as tf
        >>> tf.BandGain([100.0], offset=[5.0])(torch.ones(1, 1, 2))
        tensor([[[105., 105.]]])
    """

    gain: Tensor
    offset: Tensor

    def __init__(self, gain: Any, offset: Any = None, learnable: bool = False) -> None:
        super().__init__()
        self._hold("gain", gain, 1, learnable)
        self._hold("offset", torch.zeros_like(self.gain) if offset is None else offset, 1, learnable)
        if self.offset.shape != self.gain.shape:
            raise ValueError(f"there are {len(self.gain)} gains but {len(self.offset)} offsets; give one per band")

    def forward(self, image: Tensor) -> Tensor:
        scaled = self.adjoint(image)
        return scaled + self.offset.to(scaled)[:, None, None]

    def adjoint(self, image: Tensor, size: Size | None = None) -> Tensor:
        image = operand(image, len(self.gain))
        return image * self.gain.to(image)[:, None, None]

    def extra_repr(self) -> str:
        return f"{len(self.gain)} bands"


def has_gains(sensor: nn.Module) -> bool:
    return any(isinstance(layer, BandGain) for layer in sensor.modules())
