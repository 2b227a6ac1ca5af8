"""What R-FUSE, HySure and CNMF share: the model Y = D X, Z = R X, and vertex component analysis."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import ClassVar, Self, get_type_hints

import torch
from torch import Tensor

from ..core.linalg import eigh, identity_like
from ..core.randomness import make_generator
from ..core.spectra import Spectra
from ..core.tensors import whole_number
from ..observations.images import Observations
from ..observations.nodata import bridge_bands
from ..operators.psf import CPU
from ..operators.spectral import mix
from .base import FIT_SEED, Fitted, Method
from .guide import guide_image


@dataclass(frozen=True)
class PairMethod(Method[Fitted]):
    """Its settings are counts and positive numbers. A default of None stands for one that depends on the images."""

    needs_coarse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is None and field.default is None:
                continue
            if get_type_hints(type(self))[field.name] in (int, int | None):
                object.__setattr__(self, field.name, whole_number(value, field.name))
            elif isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < torch.inf:
                object.__setattr__(self, field.name, float(value))
            else:
                raise ValueError(f"{field.name} must be a positive number, not {value!r}")


@dataclass(frozen=True)
class LinearPair:
    """X has the coarse image's bands and units. A sharp band without data is zero, and so is its row of R."""

    coarse: Tensor  # Y
    sharp: Tensor  # Z: the bands of all the other images. Their nodata is filled from Y.
    response: Tensor  # R, float64
    valid: Tensor  # (height, width): the valid mask of Y

    @classmethod
    def of(cls, observations: Observations) -> Self:
        coarse, others = observations.coarse, observations.others
        if any(other.ratio > 1 for other in others):
            raise ValueError(
                "r_fuse, hysure and cnmf take one coarse image, and all others at full resolution, but the ratios are "
                f'{[item.ratio for item in observations]}; leave an image out, or use "adaptive" or "closed_form"'
            )
        image = bridge_bands(coarse.image, coarse.valid_bands)
        lifted = observations.lift(identity_like(image).double())
        response = torch.cat([other.respond(lifted) for other in others])
        sharp, used = guide_image(observations, image.dtype), torch.cat([other.valid_bands for other in others])
        if not all(other.valid.all() for other in others):
            valid = torch.cat([other.valid.expand_as(other.image) for other in others])
            response = response * used[:, None] if used.any() else response  # a tile may have no sharp data at all
            sharp = sharp.where(valid, coarse.spatial.back_project(mix(response, image)))
        return cls(image, sharp, response, coarse.has_data)


def vertex_components(image: Tensor, valid: Tensor, count: int, runs: int = 1) -> Tensor:
    """(bands, count), float64: endmembers by VCA (Nascimento and Bioucas-Dias, 2005), no more than there are bands.

    The spectra are projected on an affine subspace, as for noisy data. Each endmember is then the pixel that lies
    farthest along a random direction orthogonal to those before it. Of several `runs`, the largest simplex wins.
    """
    spectra, generator = Spectra.of(image, valid), make_generator(CPU, FIT_SEED)
    count = min(count, len(image))
    axes = eigh(spectra.covariance)[1][:, : count - 1]
    centred = axes.T @ (image[:, valid].double() - spectra.mean[:, None])
    points = torch.cat([centred, centred.norm(dim=0).max().expand(1, centred.shape[1])])
    # Drawn among the bands, so that the signs of the axes do not matter.
    random = torch.randn(count, runs, len(image) + 1, generator=generator, dtype=torch.float64, device=CPU).to(axes)
    vertices = identity_like(points)[-1:].expand(runs, 1, -1)  # (runs, found, count); the first row is a placeholder
    for index, direction in enumerate(random @ torch.block_diag(axes, axes.new_ones(1, 1))):
        direction = direction[:, None] - direction[:, None] @ torch.linalg.pinv(vertices) @ vertices
        vertices = torch.cat([vertices[:, :index], points.T[(direction @ points).abs().argmax(2)]], 1)
    return axes @ vertices[vertices.det().abs().argmax(), :, :-1].T + spectra.mean[:, None]
