"""How to score as the scripts behind published tables do: their names, and the border that they cut."""

from collections.abc import Sequence

from torch import Tensor

from ..core.tensors import whole_number

Border = int | Sequence[int]
CONVENTIONS = ("toolbox", "yokoya")


def checked_convention(name: str | None) -> str | None:
    if name not in (None, *CONVENTIONS):
        raise ValueError(f"convention must be one of {', '.join(CONVENTIONS)}, or None for the default; got {name!r}")
    return name


def margins(border: Border) -> tuple[int, int]:
    """The pixels to cut at the top and left, and at the bottom and right."""
    sides = list(border) if isinstance(border, Sequence) else [border]
    if len(sides) not in (1, 2):
        raise ValueError(
            f"border must be a number of pixels, or two: top and left, then bottom and right; got {border}"
        )
    return whole_number(sides[0], "border", least=0), whole_number(sides[-1], "border", least=0)


def cut_border(image: Tensor, border: Border) -> Tensor:
    (before, after), (height, width) = margins(border), image.shape[-2:]
    if before + after >= min(height, width):
        raise ValueError(f"a border of {border} leaves nothing of an image of {height}x{width} pixels; cut less")
    return image[..., before : height - after, before : width - after]
