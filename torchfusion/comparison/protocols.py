"""How a reference scene is degraded into observations, and the usual ways of doing so by name."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from ..core.tensors import as_image, checked_wavelengths, whole_number
from ..observations.nodata import bridge_bands
from ..operators import Blur, Decimate, SpectralResponse, Subsample
from ..simulation import simulate, snr_by_sensor
from .settings import read_protocol

SensorFactory = Callable[[int, Tensor | None], nn.Module]
Reference = TypeVar("Reference", bound=Tensor | None)

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
PANSHARPENING_BANDS = 12  # a scene with no more bands than this is multispectral, and its sharp image panchromatic
# {sensor: bands}. The first whose bands all overlap the scene's wavelengths is used. Published figures rest
# on these protocols, so they keep to the data sheets' edges.
USUAL_SENSORS = {"landsat7-nominal": (1, 2, 3, 4, 5, 7, 8), "ikonos-nominal": None, "rgb": None}
# With no such sensor, {up to this many bands: sharp bands}: the counts of a camera, of IKONOS and of Landsat.
USUAL_BAND_COUNTS = {PANSHARPENING_BANDS: 1, 40: 3, 128: 4, math.inf: 7}
CAVE_WAVELENGTHS = list(range(400, 701, 10))  # nm


@dataclass(frozen=True)
class Trial(Generic[Reference]):
    """What the methods are given of one scene, and what they are scored against.

    `reference` is the scene as cropped, or None in a test set that has none. A sensor is None where it is not known.
    `snr` is in dB. `enlarged` is a test set's own interpolation of its coarse image. `assumed` are the sensors that
    the methods are told, where those are not the true ones.
    """

    reference: Reference
    wavelengths: Tensor | None
    images: list[Tensor]
    sensors: list[Any]
    snr: list[Any]
    seed: int
    ratio: float = 1
    enlarged: Tensor | None = None
    assumed: list[Any] | None = None


@dataclass(frozen=True)
class Protocol:
    """A degradation: one sensor and one SNR per observed image.

    Args:
        sensors: each is a module, or a function `(bands, wavelengths) -> module` where it depends on the scene.
        snr: in dB, as in `simulate`. An entry may also be a function of the scene's band count.
        ratio: that of the coarsest sensor. ERGAS needs it, and scenes lose their last rows and columns to become a
            multiple of it.
        name: for the record of a run.
        assumed: the sensors that the methods are told, where they differ from those that make the images. They are
            given as `sensors` are, or as None for one that the methods must estimate.

    Raises:
        ValueError: if `snr` or `assumed` has not one entry per sensor, or `ratio` is not whole.

    Example:
        >>> import torch, torchfusion as tf
        >>> protocol = Protocol([tf.Decimate(4), tf.SpectralResponse(torch.ones(1, 8) / 8)], snr=[30, 40], ratio=4)
        >>> [tuple(image.shape) for image in protocol.observe(torch.rand(8, 18, 16)).images]
        [(8, 4, 4), (1, 16, 16)]
    """

    sensors: Sequence[nn.Module | SensorFactory]
    snr: float | Sequence[Any]
    ratio: int
    name: str = "custom"
    assumed: Sequence[nn.Module | SensorFactory | None] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", whole_number(self.ratio, "ratio"))
        if hasattr(self.snr, "tolist"):  # from NumPy or PyTorch
            object.__setattr__(self, "snr", self.snr.tolist())
        snr_by_sensor(self.snr, len(self.sensors))
        if self.assumed is not None and (callable(self.assumed) or len(self.assumed) != len(self.sensors)):
            raise ValueError(f"assumed must be a list with one entry for each of the {len(self.sensors)} sensors")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """The protocol of an earlier run, with its very kernels, responses and noise levels.

        Args:
            path: the output folder of `compare` or of `torchfusion simulate`, or the settings.json in it.

        Returns:
            A protocol that makes the same images of the same scenes, given the `seed` that the file records.

        Raises:
            ValueError: if the run simulated no images, or did so with a module of your own.

        Example:
            >>> import tempfile, torchfusion
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     torchfusion.compare(torch.rand(4, 8, 8), "gaussian4", "bicubic").save(folder)
            ...     Protocol.load(folder).snr
            [35.0, 40.0]
        """
        return cls(**read_protocol(path))

    def observe(self, scene: Any, wavelengths: Any = None, seed: int = 0) -> Trial[Tensor]:
        """Crop and degrade one scene.

        Args:
            scene: (bands, height, width), with NaN for nodata.
            wavelengths: of its bands, in nm, for the sensors that depend on them.
            seed: of the noise.

        Returns:
            The trial: the observed `images`, the `reference` as cropped, and the `sensors` and `snr` that made them.

        Raises:
            ValueError: if the scene is smaller than `ratio`, or the wavelengths or a sensor do not fit its bands.

        Example:
            >>> trial = PROTOCOLS["gaussian4"].observe(torch.rand(8, 18, 16))
            >>> trial.reference.shape, trial.snr
            (torch.Size([8, 16, 16]), [35, 40])
        """
        reference = self._crop(as_image(scene, "the scene").detach())
        bands = len(reference)
        wavelengths = checked_wavelengths(wavelengths, bands)

        def built(sensor: Any) -> Any:
            return sensor if sensor is None or isinstance(sensor, nn.Module) else sensor(bands, wavelengths)

        sensors, assumed = list(map(built, self.sensors)), list(map(built, self.assumed or ())) or None
        snr = [level(bands) if callable(level) else level for level in snr_by_sensor(self.snr, len(sensors))]
        # A band with no data would spread its NaN to every sharp band, so the sensors see its neighbours in its place.
        valid = ~reference.isnan().flatten(1).all(1)
        with torch.no_grad():
            images = simulate(bridge_bands(reference, valid), sensors, snr, seed)
        images = [x.masked_fill(~valid[:, None, None], torch.nan) if len(x) == bands else x for x in images]
        return Trial(reference, wavelengths, images, sensors, snr, seed, self.ratio, assumed=assumed)

    def _crop(self, scene: Tensor) -> Tensor:
        if scene.ndim != 3 or min(scene.shape[1:]) < self.ratio:
            raise ValueError(
                f"the scene has shape {tuple(scene.shape)}; give (bands, height, width), "
                f"with at least {self.ratio} pixels a side for a ratio of {self.ratio}"
            )
        height, width = (side - side % self.ratio for side in scene.shape[1:])
        return scene[:, :height, :width]


def usual_response(bands: int, wavelengths: Tensor | None) -> SpectralResponse:
    """The sharp sensor that papers pair with such a scene; failing that, means over equal runs of adjacent bands."""
    if wavelengths is not None and bands > PANSHARPENING_BANDS:
        for name, chosen in USUAL_SENSORS.items():
            with contextlib.suppress(ValueError):
                return SpectralResponse.from_sensor(name, wavelengths, bands=chosen)
    return band_means(bands, next(count for most, count in USUAL_BAND_COUNTS.items() if bands <= most))


def nikon_d700(bands: int, wavelengths: Tensor | None) -> SpectralResponse:
    """The RGB camera of papers on the CAVE scenes, whose files list no wavelengths."""
    if wavelengths is None and bands != len(CAVE_WAVELENGTHS):
        raise ValueError(
            f"the scene has {bands} bands, not CAVE's 31, so the camera needs wavelengths= (--wavelengths)"
        )
    return SpectralResponse.from_sensor("nikon-d700", CAVE_WAVELENGTHS if wavelengths is None else wavelengths)


def panchromatic(bands: int, wavelengths: Tensor | None = None) -> SpectralResponse:
    """The mean of all bands."""
    return band_means(bands, 1)


def band_means(bands: int, count: int) -> SpectralResponse:
    return SpectralResponse(torch.stack([run.mean(0) for run in torch.eye(bands).tensor_split(count)]))


def paper_snr(bands: int) -> list[float]:
    """35 dB, and 30 dB on the last 50 bands."""
    return [35.0 if band < bands - 50 else 30.0 for band in range(bands)]


def pixel_wide_blur(ratio: int) -> Blur:
    """The Gaussian whose full width at half maximum is one coarse pixel."""
    return Blur.gaussian(ratio / FWHM_PER_SIGMA)


def _named(name: str, blur: Blur, ratio: int, response: SensorFactory, snr: Any, offset: int = 0) -> Protocol:
    return Protocol((nn.Sequential(blur, Subsample(ratio, offset)), response), snr, ratio, name)


PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        _named("paper", Blur.box(5, "circular"), 4, usual_response, (paper_snr, 30)),
        _named("paper_pan", Blur.box(5, "circular"), 4, panchromatic, (paper_snr, 30)),
        *(_named(f"gaussian{ratio}", pixel_wide_blur(ratio), ratio, usual_response, (35, 40)) for ratio in (4, 8, 32)),
        _named("cave4", Blur.gaussian(0.5, 3, "replicate"), 4, nikon_d700, math.inf, offset=2),
        _named("cave8", Blur.gaussian(2, 7, "circular"), 8, nikon_d700, math.inf),
        Protocol((Decimate(32), nikon_d700), math.inf, 32, "cave32"),
    )
}
