"""Which array of a stored sample is the coarse image, which the sharp one and which the reference."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import as_float
from ..operators.resampling import expand

Key = str | int
Variables = Mapping[str, Key | None]
Shape = tuple[int, ...]

# Shapes decide where they can, since "ms" and "hrms" name the sharp image in one field and not in the next.
SURE_REFERENCE = r"i?gt|ref(erence)?|(ground)?truth"
USUAL_NAMES = {
    "coarse": r"coarse|i?ms(lr)?|lr(hsi?|ms)?|hsi?(lr)?",
    "sharp": r"sharp|i?pan|rgb|(hr)?msi?",
    "reference": SURE_REFERENCE + r"|target|label|orig(inal)?|hr(hsi?|ms)?|hsi?(hr)?",
    "enlarged": r"enlarged|lms|ims|exp|.*(up|upsampled?|interp|bicubic)|up.*",
}
RATIO_TOLERANCE = 0.1  # between the two axes, relative
SAME_IMAGE = 1e-3  # of the contrast: two images this close differ by rounding


class UnclearSample(ValueError):
    """The sample does not say which array is which."""


class AmbiguousSample(UnclearSample):
    """It has a coarse and a sharp image, but several arrays could fill a role."""


@dataclass(frozen=True)
class StoredSample:
    """(bands, height, width) images. `enlarged` is the coarse one, interpolated to the sharp grid."""

    coarse: Tensor
    sharp: Tensor
    reference: Tensor | None = None
    enlarged: Tensor | None = None
    wavelengths: Any = None
    response: Any = None  # the sharp sensor, if the user gave it

    @property
    def ratio(self) -> float:
        """A whole number, where the grids differ from one by less than a coarse pixel."""
        ratio = self.sharp.shape[1] / self.coarse.shape[1]
        return round(ratio) if abs(ratio - round(ratio)) * self.coarse.shape[1] < round(ratio) else ratio

    def changed(self, change: Callable[[Tensor], Tensor], roles: Iterable[str] = USUAL_NAMES) -> Self:
        images: Any = {role: change(image) for role in roles if (image := getattr(self, role)) is not None}
        return replace(self, **images)


@dataclass(frozen=True)
class Hints:
    """What the user says of a test set's arrays. `band_axis` is that of one image: 0 or 2."""

    variables: Variables = field(default_factory=dict)
    band_axis: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.variables, Mapping) and self.variables.keys() <= USUAL_NAMES.keys()):
            roles = ", ".join(USUAL_NAMES)
            raise ValueError(f"variables (--variables) maps some of {roles} to names; got {self.variables!r}")
        if self.band_axis not in (None, 0, 2, -1, -3):
            raise ValueError(f"band_axis (--band-axis) is 0 for bands first or 2 for last; got {self.band_axis!r}")


def as_sample(arrays: Mapping[Key, Any], hints: Hints) -> StoredSample:
    """Each array in its role, with its bands first. Arrays with no role are left alone."""
    # In a tuple such as (gt, lms, ms, pan), only the values tell the enlarged coarse image from the reference.
    unnamed = [key for key in arrays if isinstance(key, int) and key not in hints.variables.values()]
    for position in unnamed if hints.variables.get("enlarged") is None else ():
        with suppress(UnclearSample):
            sample = as_sample(arrays, replace(hints, variables={**hints.variables, "enlarged": position}))
            if sample.enlarged is not None and _is_interpolated(sample.enlarged, sample.coarse):
                return sample
    shapes = {key: tuple(array.shape) for key, array in arrays.items() if getattr(array, "ndim", 0) in (2, 3)}
    bands_last, roles = find_roles(shapes, hints)
    images = {}
    for role, key in roles.items():
        image = as_float(arrays[key], str(key)).detach()
        images[role] = image[None] if image.ndim == 2 else image.permute(2, 0, 1).contiguous() if bands_last else image
    listed = next((arrays[key] for key in arrays if _plain(key) in ("wavelengths", "wavelength")), None)
    return StoredSample(**images, wavelengths=None if listed is None else as_float(listed, "wavelengths").flatten())


def find_roles(shapes: Mapping[Key, Shape], hints: Hints) -> tuple[bool, dict[str, Key]]:
    """Whether the bands come last, and the key for each role that the sample fills."""
    listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items()) or "no image"
    for role, key in hints.variables.items():
        if key is not None and key not in shapes:
            raise UnclearSample(f"variables (--variables) names {key!r} as the {role}, but a sample holds {listing}")
    readings, errors = [], []
    for bands_last in (False, True) if hints.band_axis is None else (hints.band_axis in (2, -1),):
        ordered = {key: _bands_first(shape, bands_last) for key, shape in shapes.items()}
        if pairs := _pairs(shapes, ordered, hints.variables):
            try:
                readings.append((bands_last, _settle(pairs, ordered, hints.variables, listing)))
            except UnclearSample as error:
                errors.append(error)
    # Both readings fit where the coarse image has as many bands as pixels a side. The right one explains more arrays.
    if len(readings) == 2 and len(readings[0][1]) == len(readings[1][1]):
        raise AmbiguousSample(
            f"a sample holds {listing}, whose bands may come first or last; "
            "say which with band_axis=0 or band_axis=2 (--band-axis)"
        )
    if readings:
        return max(readings, key=lambda reading: len(reading[1]))
    if errors:
        raise errors[0]
    raise UnclearSample(
        f"a sample holds {listing}, with no coarse image and sharp image among them; name them with variables= "
        "(--variables coarse=NAME sharp=NAME), or give a protocol that makes them from a reference scene"
    )


def _pairs(stored: Mapping[Key, Shape], shapes: Mapping[Key, Shape], variables: Variables) -> list[tuple[Key, Key]]:
    """Every (coarse, sharp) that the `shapes`, with their bands first, allow."""
    return [
        (coarse, sharp)
        for coarse in _named_or_all("coarse", shapes, variables)
        for sharp in _named_or_all("sharp", shapes, variables)
        if _finer(shapes[sharp], shapes[coarse])
        and (len(stored[coarse]) == 3 or variables.get("coarse") == coarse)
        and (shapes[sharp][0] != shapes[coarse][0] or variables.get("sharp") == sharp or is_usual("sharp", sharp))
    ]


def _settle(
    pairs: list[tuple[Key, Key]], shapes: Mapping[Key, Shape], variables: Variables, listing: str
) -> dict[str, Key]:
    def only(role: str, keys: list[Key]) -> Key:
        if len(chosen := keys if len(keys) == 1 else [key for key in keys if is_usual(role, key)]) != 1:
            raise _ambiguous(role, keys, listing)
        return chosen[0]

    coarse = only("coarse", list(dict.fromkeys(key for key, _ in pairs)))
    # "ms" and "hrms" are sharp images only where nothing with other bands is.
    keys = [key for other, key in pairs if other == coarse]
    sharp = only("sharp", [key for key in keys if shapes[key][0] != shapes[coarse][0]] or keys)
    roles = {"coarse": coarse, "sharp": sharp}
    scene = (shapes[coarse][0], *shapes[sharp][1:])
    for role in ("enlarged", "reference"):
        free = [key for key in shapes if shapes[key] == scene and key not in (*roles.values(), *variables.values())]
        if (key := variables.get(role)) is not None:
            if shapes[key] != scene:
                raise UnclearSample(f"the {role} {key!r} has shape {shapes[key]}, but the two inputs fuse to {scene}")
            roles[role] = key
        elif role in variables or not free:
            continue
        elif role == "enlarged":
            if named := [key for key in free if is_usual(role, key)]:
                roles[role] = named[0]
        # Under a strange name it may be an interpolated copy, which would be a silently wrong reference.
        elif isinstance(key := only(role, free), int) or is_usual(role, key):
            roles[role] = key
        else:
            raise _ambiguous(role, free, listing)
    left = (key for key in shapes if key not in (*roles.values(), *variables.values()))
    truths = [key for key in left if re.fullmatch(SURE_REFERENCE, _plain(key))]
    if truths and "reference" not in (*roles, *variables):
        raise AmbiguousSample(
            f"a sample holds {listing}, but the reference {truths[0]!r} is not the shape that the inputs fuse to; "
            "to score without it, say variables={'reference': None} (--variables reference=none)"
        )
    return roles


def _is_interpolated(image: Tensor, coarse: Tensor) -> bool:
    """Whether `image` is `coarse` enlarged in one of the usual ways, as the third of (ms, pan, lms) is."""
    band, size = coarse[:1].to(image), image.shape[1:]
    copies = [F.interpolate(band[None], size, mode=mode)[0] for mode in ("nearest", "bilinear", "bicubic")]
    copies.append(expand(band, round(size[0] / band.shape[1])))
    errors = (image[:1] - copy for copy in copies if copy.shape[1:] == size)
    return any(error.square().mean().sqrt() < SAME_IMAGE * band.std() for error in errors)


def _ambiguous(role: str, keys: list[Key], listing: str) -> AmbiguousSample:
    absent = "; None (none) says that there is no reference" if role == "reference" else ""
    return AmbiguousSample(
        f"a sample holds {listing}, and its {role} image may be {' or '.join(map(str, keys))}; "
        f"say which with variables={{{role!r}: NAME}} (--variables {role}=NAME){absent}"
    )


def _named_or_all(role: str, shapes: Mapping[Key, Shape], variables: Variables) -> list[Key]:
    named = variables.get(role)
    return [key for key in shapes if key not in variables.values()] if named is None else [named]


def _bands_first(shape: Shape, bands_last: bool) -> Shape:
    return (1, *shape) if len(shape) == 2 else (shape[2], *shape[:2]) if bands_last else shape


def _finer(sharp: Shape, coarse: Shape) -> bool:
    down, across = (fine / max(size, 1) for fine, size in zip(sharp[1:], coarse[1:], strict=True))
    return min(down, across) > 1 and abs(down / across - 1) < RATIO_TOLERANCE


def is_usual(role: str, key: Key) -> bool:
    return re.fullmatch(USUAL_NAMES[role], _plain(key)) is not None


def _plain(key: Key) -> str:
    return re.sub(r"[\W_]", "", str(key).lower())
