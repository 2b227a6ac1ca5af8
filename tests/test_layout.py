"""The package's structure: which way imports point, and what a new method has to touch."""

import ast
import pickle
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import torch
from file_scenes import write_pair

import torchfusion
from torchfusion import fuse, read_image
from torchfusion.cli import main
from torchfusion.methods import METHODS
from torchfusion.methods.base import Estimate, Method, Step

PACKAGE = Path(torchfusion.__file__).parent
MODULES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
# Each part imports only from itself and those before it.
ORDER = (
    "version core io operators observations estimation kriging layers pair calibration model priors solvers "
    "sampling methods metrics datasets pictures simulation placement labelled inputs storage monitoring report result "
    "scenes fusion pipeline comparison cli __main__ __init__"
)


def imports(path):
    """The parts of each dotted name that the module imports from the package."""
    for node in ast.walk(MODULES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            start = [*path.parts[: len(path.parts) - node.level], *filter(None, (node.module or "").split("."))]
            yield from ([*start, alias.name] for alias in node.names)


def test_imports_point_one_way():
    rank = {part: index for index, part in enumerate(ORDER.split())}
    own = {path: rank[Path(path.parts[0]).stem] for path in MODULES}
    assert [(path, name) for path in MODULES for name in imports(path) if rank[name[0]] > own[path]] == []


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_front_door_names_a_method():
    kinds = {type(method).__name__ for method in METHODS.values()}
    naming = {path.parts[0] for path in MODULES for name in imports(path) if name[-1] in kinds}
    assert naming == {"methods", "__init__.py"}


@dataclass(frozen=True)
class Levels:
    mean: torch.Tensor


@dataclass(frozen=True)
class Flat(Method):
    def fit(self, observations, run):
        return Levels(observations.coarse.image.mean((1, 2), keepdim=True))

    def solve(self, observations, fitted, run):
        return Estimate(fitted.mean.expand(observations.shape).clone())


def test_a_new_method_is_a_class_and_a_line(tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "flat", Flat())
    pair, output = write_pair(tmp_path), tmp_path / "out.tif"
    for options in ([], ["--tile", "32", "--workers", "1"]):
        assert main(["fuse", *map(str, pair.paths), "-o", str(output), "--method", "flat", *options]) == 0
        torch.testing.assert_close(read_image(output).data[:, 40, 70], pair.images[0].mean((1, 2)))


@dataclass(frozen=True)
class Counting(Flat):
    resumable = True

    def solve(self, observations, fitted, run):
        calls = 1 + (run.resume["calls"] if run.resume else 0)
        image = torch.full(observations.shape, float(calls))
        run.report(Step(1, 1, {}, lambda: image, state=lambda: {"calls": calls}))
        return Estimate(image)


def test_a_new_method_resumes_from_a_state_of_its_own(tmp_path):
    pair = write_pair(tmp_path, (16, 16))
    for calls in (1, 2):
        assert (fuse(pair.images, pair.sensors, method=Counting(), checkpoint=tmp_path / "run.pt").image == calls).all()


def test_public_names_are_still_found_where_they_were():
    for path in ("files.fuse_files", "inference.diagnostics.ConvergenceWarning", "sensor_file.load_sensors"):
        module, _, name = path.rpartition(".")
        assert pickle.loads(f"ctorchfusion.{module}\n{name}\n.".encode()) is getattr(torchfusion, name)
