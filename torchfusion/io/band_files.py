"""One image from a file per band."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .errors import Refusal
from .raster import Source

BAND_SUFFIXES = (".png", ".tif", ".tiff")


def list_bands(folder: Path) -> list[Path]:
    """The PNG and TIFF files of a folder, with b2 before b10."""
    files = (
        path for path in folder.iterdir() if path.suffix.lower() in BAND_SUFFIXES and not path.name.startswith(".")
    )
    return in_natural_order(path for path in files if path.is_file())


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    from natsort import natsorted, ns

    return natsorted(paths, key=lambda path: (str(path.parent), path.stem), alg=ns.IGNORECASE)


def stack(sources: Sequence[Source]) -> Source:
    """The bands of several images of one grid, in the order given."""
    _check_one_grid(sources)
    starts = np.cumsum([0, *(source.shape[0] for source in sources)]).tolist()
    known = [source.wavelengths for source in sources if source.wavelengths is not None]
    dtype = np.result_type(*(source.read(slice(0, 0)).numpy().dtype for source in sources))
    return Source(
        (starts[-1], *sources[0].shape[1:]),
        dtype,
        _Stack(tuple(sources), dtype),
        wavelengths=np.concatenate(known) if len(known) == len(sources) else None,
        georeference=next((source.georeference for source in sources if source.georeference), None),
        bad_bands=tuple(
            start + band for start, source in zip(starts, sources, strict=False) for band in source.bad_bands
        ),
        paths=tuple(path for source in sources for path in source.paths),
    )


def _check_one_grid(sources: Sequence[Source]) -> None:
    by_size: dict[tuple[int, ...], list[str]] = {}
    for source in sources:
        by_size.setdefault(source.shape[1:], []).append(source.paths[0].name)
    if len(by_size) > 1:
        groups = "; ".join(f"{height}x{width}: {_some(names)}" for (height, width), names in by_size.items())
        raise Refusal(
            f"The band files in {sources[0].paths[0].parent} differ in size ({groups}). "
            "Give the files of one size as a list, or move each size to a folder of its own."
        )
    placed = [(source.name, source.georeference) for source in sources if source.georeference]
    for name, grid in placed[1:]:
        first_name, first = placed[0]
        tolerance = 0.01 * np.hypot(*first.transform[:2])  # a hundredth of a pixel, anywhere in the image
        reach = np.tile([sources[0].shape[2], sources[0].shape[1], 1], 2)
        if not first.same_crs(grid) or (np.abs(np.subtract(grid.transform, first.transform)) * reach > tolerance).any():
            raise Refusal(f"{first_name} and {name} lie on different grids. Give only the bands of one image.")


def _some(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])


@dataclass(frozen=True)
class _Stack:
    sources: tuple[Source, ...]
    dtype: np.dtype

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        bands = sum(source.shape[0] for source in self.sources)
        window = np.empty((bands, rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        start = 0
        for source in self.sources:
            window[start : start + source.shape[0]] = source.read(rows, columns).numpy()
            start += source.shape[0]
        return window
