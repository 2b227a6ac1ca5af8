"""How much memory there is, and how much a fusion needs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from torch import Tensor

from .model.spectra import MAX_COMPONENTS

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1: the files that hold the limit and the use, and the entry for the cache that can be dropped.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}

# Numbers held for each pixel at the peak of a fusion with its standard deviation: so many per band, so many per
# component of the subspace, and so many besides. Fitted to the resident size on scenes of 8 and 100 bands with holes.
PEAKS = {"Adaptive": (3.5, 33, 400), "HMC": (3, 25, 200), "Bicubic": (2, 0, 10)}
USUAL_PEAK = (3.3, 25, 40)
USUAL_COMPONENTS = 8


def available_memory() -> int:
    """The bytes that this process can still take: what the machine has free, or less in a container or a batch job."""
    return max(0, min(psutil.virtual_memory().available, *_cgroup_room(), 2**63))


def fusion_memory(method: object, shape: Sequence[int], itemsize: int, *, at_worst: bool = False) -> int:
    """The bytes that fusing a (bands, height, width) scene takes.

    The subspace is not known beforehand. `at_worst` assumes the largest one, and data so clean that it needs float64.
    """
    per_band, per_component, besides = PEAKS.get(type(method).__name__, USUAL_PEAK)
    components = min(shape[0], MAX_COMPONENTS if at_worst else USUAL_COMPONENTS)
    per_component += 2 * (getattr(method, "chains", 1) - 1)  # another chain's state, before and after a sweep
    numbers = per_band * shape[0] + per_component * components + besides
    return int(math.prod(shape[1:]) * numbers * (8 if at_worst else itemsize))


def shortage(needed: int) -> str | None:
    """None if `needed` bytes are there, and otherwise the words for a refusal."""
    available = available_memory()
    return f"needs about {needed / 1e9:.1f} GB, and {available / 1e9:.1f} GB is free" if needed > available else None


def check_fits(method: object, batches: Sequence[Tensor]) -> None:
    """Refuse an in-memory fusion of (scenes, bands, height, width) images that cannot fit."""
    if batches[0].device.type != "cpu":  # a GPU says so itself, at once
        return
    shape = [max(sizes) for sizes in zip(*(batch.shape for batch in batches), strict=True)]
    itemsize = batches[0].element_size()
    kept = (math.prod(shape) - math.prod(shape[1:])) * 2 * itemsize  # each scene's image, and its copy in the batch
    if lack := shortage(fusion_memory(method, shape[1:], itemsize) + kept):
        raise ValueError(
            f"fusing {'x'.join(map(str, shape[shape[0] == 1 :]))} values in memory {lack}; fuse from file to file in "
            "tiles, with torchfusion.fuse_files or `torchfusion fuse --tile N`, or fuse less at a time"
        )


def _cgroup_room() -> Iterator[int]:
    """What is left under each limit on this process's control groups and their parents."""
    for folder, (limit, used, cache) in _cgroup_folders():
        with suppress(OSError, ValueError):  # no such file, or the limit "max"
            room = int((folder / limit).read_text()) - int((folder / used).read_text())
            statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            yield room + int(statistics.get(cache, 0))


def _cgroup_folders() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            if controller in CGROUP_FILES:
                group = Path(name.lstrip("/"))
                yield from ((CGROUPS / controller / part, CGROUP_FILES[controller]) for part in (group, *group.parents))
