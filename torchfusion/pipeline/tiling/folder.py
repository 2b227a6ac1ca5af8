"""The folder beside the output in which a run keeps its fitted model and its finished tiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...core.tags import State
from ...io.atomic import atomic_path, remove_leftovers
from ...io.raster import overlap
from ...storage.container import StoredFormat
from ...version import __version__
from .layout import Layout

FORMAT = StoredFormat("torchfusion tiled run", 3)  # the version covers the tiles' files and the fitted models too


@dataclass(frozen=True)
class Folder:
    """`run.pt`, and a `tile-N.npy` of (layers, height, width, bands) for each finished tile.

    The layers are the image and, if it is wanted, its standard deviation. A tile without data has an empty file.
    """

    path: Path

    @staticmethod
    def beside(output: Path) -> Folder:
        return Folder(output.with_name(f"{output.name}.tiles"))

    def of_image(self, index: int) -> Folder:
        """For the bands of a further image."""
        return Folder(self.path / f"image-{index}")

    @property
    def record(self) -> Path:
        return self.path / "run.pt"

    @property
    def version(self) -> int:
        """Of the run that is here or, if there is none, of a new one."""
        return FORMAT.load(self.record)["version"] if self.record.exists() else FORMAT.version

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keeps other runs out. The system frees the lock of a run that is killed."""
        from filelock import FileLock, Timeout

        self.path.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.path / "lock").acquire(timeout=0)
        except Timeout:
            raise ValueError(f"another run is at work in {self.path}; wait for it, or name another output") from None
        try:
            with held:
                yield
        finally:
            if not self.record.exists():
                with suppress(OSError):  # whatever else is in the folder is not ours
                    (self.path / "lock").unlink(missing_ok=True)
                    self.path.rmdir()

    def resume(self, identity: Mapping[str, str], former: Mapping[str, set[str]], seed: int | None) -> State | None:
        """What an earlier run with the same `identity`, or its `former` values, recorded. None if there was no run."""
        if not self.record.exists():
            if any(self.path.glob("tile-*.npy")):
                raise ValueError(
                    f"{self.path} has tiles but no {self.record.name} to say what they are; "
                    "put that file back, or delete the folder to start afresh"
                )
            return None
        stored = FORMAT.load(self.record)
        then = stored["identity"]
        changed = [name for name, now in identity.items() if then.get(name) not in {now, *former.get(name, ())}]
        if seed not in (None, stored["seed"]):
            changed.append("the seed")
        if changed:
            raise ValueError(
                f"cannot resume the unfinished run in {self.path}, because these have changed: {', '.join(changed)}. "
                "Repeat that run as it was, or delete the folder to start afresh"
            )
        return stored

    def begin(self, contents: State) -> State:
        """Record a new run. What is returned has been through the file, so it is what a resumed run will see."""
        self.path.mkdir(exist_ok=True)
        FORMAT.save(self.record, {"release": __version__, **contents})
        return FORMAT.load(self.record)

    def clear(self) -> None:
        # The record goes last, so that a run that is killed here can still be resumed.
        for record in list(self.path.glob("image-*/run.pt")):
            Folder(record.parent).clear()
            with suppress(OSError):
                record.parent.rmdir()
        for pattern in ("tile-*.npy", ".tile-*.partial"):
            for file in self.path.glob(pattern):
                file.unlink(missing_ok=True)
        remove_leftovers(self.record)
        self.record.unlink(missing_ok=True)

    def has(self, index: int) -> bool:
        return self._tile(index).exists()

    def is_empty(self, index: int) -> bool:
        return self._tile(index).stat().st_size == 0

    def put(self, index: int, layers: Sequence[Tensor]) -> None:
        """Keep a tile's (bands, height, width) layers, in the order of the output file, which then only copies."""
        size = sum(layer.nbytes for layer in layers)
        with atomic_path(self._tile(index), size) as scratch, scratch.open("wb") as file:
            if layers:
                np.save(file, torch.stack([layer.permute(1, 2, 0) for layer in layers]).contiguous().numpy())

    def fill(self, block: np.ndarray, layout: Layout, layer: int, rows: slice, columns: slice) -> None:
        """Copy the finished tiles' part of a window into the (height, width, bands) `block`."""
        for index in layout.touching(rows, columns):
            if self.is_empty(index):
                continue
            (into_rows, from_rows), (into_columns, from_columns) = (
                overlap(wanted, core.start, core.stop - core.start)
                for wanted, core in zip((rows, columns), layout.core(index), strict=True)
            )
            try:
                tile = np.load(self._tile(index), mmap_mode="r", allow_pickle=False)
                block[into_rows, into_columns] = tile[layer, from_rows, from_columns]
            except (ValueError, IndexError) as error:
                raise ValueError(f"{self._tile(index)} is damaged; delete it, and run again to redo it") from error

    def _tile(self, index: int) -> Path:
        return self.path / f"tile-{index}.npy"
