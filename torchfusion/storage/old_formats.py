"""All that reads what earlier releases wrote: their names, their fields, and how they told one run from another.

A class that kept its module or tag, and its fields, needs no entry here.
"""

import hashlib
import itertools
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ..core.modules import stand_in
from ..core.notices import warn
from ..core.pixel_matrices import cholesky_, pack
from ..core.tags import TAGS, UPGRADES, State
from ..estimation.spectral_model import fit_spectral_model
from ..inputs import Inputs
from ..io import Source, open_image
from ..io.collar import without_collar
from ..observations.images import Observations
from ..operators.blur import Blur
from ..operators.chain import Chain
from ..operators.degradation import Identity
from ..pair.model import PairModel
from ..placement import InputFile
from ..sampling.step_size import StepSize
from ..solvers.error_model import PosteriorError
from .container import name_aside
from .fingerprint import fingerprint, tensor_bytes

HERE = "storage.old_formats"
DECODERS: tuple[str, ...] = ("tiff._Pages", "tiff._PagesAsRows", "raw.RawCube", "picture._Picture", "variables.Cube")
DECODERS += ("arrays.WholeArray", "matlab._Hdf5Window", "gdal_images._GdalWindow", "side_files._Masked")
# From each path that a pickle or a tiled run may hold, to a tag or to "module:name".
MOVED = {
    "calibration.grid.Grid": "core.grid:Grid",
    "core.convergence.ConvergenceWarning": "core.notices:ConvergenceWarning",
    "files.fuse_files": "pipeline.files:fuse_files",
    "inference.borders.Embedding": f"{HERE}:Dropped",
    "inference.diagnostics.ConvergenceWarning": "core.notices:ConvergenceWarning",
    "inference.error_model.ErrorModel": "error model",
    "inference.fourier.FourierSolver": f"{HERE}:Dropped",
    "inference.gaussian.GaussianPosterior": "Gaussian posterior",
    **{f"io.{name}": f"{HERE}:Reopened" for name in DECODERS},
    "io.band_files._Stack": "io.band_files:Stack",
    "io.matlab._load_v5": f"{HERE}:Dropped",
    "methods.adaptive.AdaptiveModel": "adaptive model",
    "methods.closed_form.StationaryModel": "stationary model",
    "methods.closed_form._deviation": f"{HERE}:draw_error",
    "methods.exp.EXP": "methods.bicubic:EXP",
    "methods.mtf_glp_hpm.MTFGLPHPM": "methods.mtf_glp:MTFGLPHPM",
    "model.edges.EdgePrior": "edge prior",
    "model.edges.EdgeStatistics": "edge statistics",
    "model.edges.EdgeWeights": "edge weights",
    "model.features.Features": "features",
    "model.features.Hinges": "hinges",
    "model.fit.SpectralModel": "spectral model",
    "model.grain.Grain": "nugget",
    "model.observations.Observation": "observation",
    "model.observations.Observations": "observations",
    "model.prior_mean.PriorMean": "learnt mean",
    "model.priors.Field": "Matern field",
    "model.priors.StationaryPrior": "stationary prior",
    "model.subspace.Subspace": "subspace",
    "model.total_variation.TotalVariation": "priors.total_variation:TotalVariation",
    "model.waves.Waves": "real transform",
    "operators.foreign.Foreign": "black-box sensor",
    "operators.foreign._call_with": f"{HERE}:Dropped",
    "operators.spatial.Spatial": "convolution",
    "operators.spatial.Stencil": "point spread function",
    "scene.Written": "pipeline.scene:Written",
    **{f"sensor_file.{name}": f"storage.sensor_file:{name}" for name in ("load_sensors", "save_sensors")},
    **{f"storage.old_names.{name}": f"{HERE}:{name}" for name in ("Dropped", "Reopened", "draw_error")},
}
# By tag: each old field's name today, or None for one that is gone.
RENAMED: dict[str, dict[str, str | None]] = {
    "adaptive model": {"guide_field": "guide_matern", "field": "matern", "grain": None, "nugget": None, "scales": None},
    "black-box sensor": {"_apply": None, "weights": None, "layers": "exact"},
    "convolution": {"stencil": "psf", "_stencils": "_psfs", "ratio": None},
    "edge statistics": {"hidden": "undetermined"},
    "edge weights": {"matrices": "roots"},
    "error model": {"grain": "nugget"},
    "Gaussian posterior": {"exact": None},
    "learnt mean": {"unexplained": None},
    "observation": {"live": None, "foreign": "black_box"},
    "observations": {"anchor_index": None, "hidden": "own_channels"},
    "stationary model": {"field": "matern"},
    "stationary prior": {"field": "matern", "waves": "transform"},
}
# By public class: what its pickles may lack.
ADDED: dict[str, State] = {"pipeline.scene:Written": {"diagnostics": {}}, "result:FusionResult": {"_records": ()}}
SETTINGS = ("draws", "burn_in", "subspace", "chains", "extra_prior", "preconditioned", "leapfrog_steps", "uncertainty")
CORRECTED_RESPONSES = (
    '. Some catalogued responses have been corrected since it was made: for one that used from_sensor("landsat7"), '
    'pass "landsat7 nominal", and likewise for any other sensor'
)


class Dropped:
    """Stands in for a solver or a cache, which is built again when it is needed."""


class Reopened:
    """Stands in for the decoder of a pickled `Source`: its file is opened again."""

    def __call__(self, rows: slice, columns: slice) -> Any:
        holders = ("pages", "array", "variable", "decode")
        own = vars(next((vars(self)[name] for name in holders if name in vars(self)), self))
        axis = vars(self).get("axes", own.get("axes", [None]))[0]
        path = own["path"] if "path" in own else own["name"]  # GDAL's name for it
        return open_image(path, variable=own.get("name"), band_axis=axis).decode(rows, columns)


def draw_error(posterior: Any, basis: Tensor, generator: Any) -> Tensor:
    return PosteriorError(posterior, basis).draw(generator)


def install() -> None:
    """Make each old name importable, which is how pickle finds it. The whole package must have been imported."""
    UPGRADES.update({tag: partial(_upgraded, tag) for tag in RENAMED})
    for path, target in MOVED.items():
        *folders, name = path.split(".")
        module = sys.modules["torchfusion"]
        for folder in folders:
            child = f"{module.__name__}.{folder}"
            module = vars(module).setdefault(folder, sys.modules.setdefault(child, ModuleType(child)))
        vars(module).setdefault(name, _found(target))
    for target, defaults in ADDED.items():
        for name, value in defaults.items():
            setattr(_found(target), name, value)


def _found(target: str) -> Any:
    home, _, name = target.rpartition(":")
    return getattr(import_module(f"torchfusion.{home}"), name) if home else TAGS[name]


def _upgraded(tag: str, state: State) -> State:
    if tag == "edge weights" and "matrices" in state:
        state = state | {"matrices": pack(cholesky_(state["matrices"].clone()))}
    if tag == "observation" and state["spatial"] is None:
        state = state | {"spatial": Identity(tuple(state["image"].shape[1:]), state["image"].device)}
    if tag == "observation" and state["valid"] is None:
        state = state | {"valid": state["live" if "live" in state else "valid_bands"][:, None, None]}
    if tag == "black-box sensor" and state.keys() & {"_apply", "weights"}:
        weights = state["_apply"].args[1] if "_apply" in state else state["weights"]
        named = itertools.chain(state["module"].named_parameters(), state["module"].named_buffers())
        used = {id(own): weights[name] for name, own in named}  # the copies that the module was run with
        state = state | {"module": stand_in(state["module"], lambda own: used.get(id(own), own))}
    return {new: value for old, value in state.items() if (new := RENAMED[tag].get(old, old))}


def state_dict(state: State, prefix: str, noise_variance: Mapping[str, Tensor]) -> None:
    """A `Fusion`'s may lack its learnable noise variances, which then keep their values."""
    for name, value in noise_variance.items():
        state.setdefault(f"{prefix}noise_variance.{name}", value)


def checkpoint(stored: State, inputs: Inputs, digest: str) -> State:
    """In today's format, with today's `digest` if it is of these inputs. `corrected` says that their model has changed.

    A chain of format 1 or 2 went through a caller's module itself, so no layers are recognised in its place.
    """
    older = stored["version"] < 3
    known, corrected = _checkpoint_digests(stored, inputs, digest) if older else ({digest}, set())
    chains = {scene: _chain(chain, older) for scene, chain in stored["scenes"].items()}
    for scene, chain in chains.items():
        if stored["version"] == 2 and (scene >= len(inputs) or inputs.acquisitions[scene].reconcile):
            chain["filled_from_sharp"] = True  # the coarse image's nodata was, and so the chain's origin lay elsewhere
    return stored | {
        "inputs": digest if stored["inputs"] in known | corrected else None,
        "corrected": stored["inputs"] not in known,
        "hint": CORRECTED_RESPONSES if stored["version"] == 1 else "",
        "recognise": stored.get("recognise", not older or inputs.blind),
        "scenes": chains,
    }


def _chain(chain: State, older: bool) -> State:
    if "traces" not in chain:  # it is of a caller's own method
        return chain
    states, traces = chain["states"], chain["traces"]
    if "move" not in chain and states[0]["collapsed_step_size"]["recent"]:
        # The traces describe the exact draw, not the collapsed move. What is not known of that is NaN.
        for name in ("accepted", "divergent", "acceptance_rate", "step_size"):
            traces[name] = torch.full_like(traces[name], torch.nan)
        for index, size in enumerate(StepSize(**state["collapsed_step_size"]) for state in states):
            traces["accepted"][index, -len(size.recent) :] = traces["accepted"].new_tensor(size.recent)
            traces["acceptance_rate"][index, -1], traces["step_size"][index, -1] = size.acceptance_rate, size.value
    settings = chain["settings"].removesuffix(", fast_path=False")  # it gives the same chain
    latest = [state["position"] for state in states] if chain["moments"]["count"] else []
    lacking = {"fitted": None, "reservoir": latest, "of_older_format": older}
    return lacking | chain | {"settings": settings}


def _checkpoint_digests(stored: State, inputs: Inputs, digest: str) -> tuple[set[str], set[str]]:
    """Those under which its chains go on, and those of its own inputs under a corrected model."""
    sensors, first = inputs.sensors, inputs.acquisitions[0]
    # From files, the digest was of the sensors, or of the registration, as then estimated. It cannot be checked.
    estimated = inputs.blind or any(Chain.of(each).irregular for each in sensors if each is not None)
    unknowable = {stored["inputs"]} if first.grids is not None and estimated else set()
    if stored["version"] > 1:
        return {digest}, unknowable
    if first.grids is not None:
        first = first.calibrated(inputs.scene(0))
        sensors = list(first.sensors)
    tensors, flags = [*inputs.images, *inputs.noise_variance], (first.refine, first.reconcile)
    return _digests(tensors, sensors, *flags), _digests(tensors, uncorrected(sensors), *flags) | unknowable


def began_alike(chain: State, observations: Observations) -> bool:
    """Whether a checkpoint's chain began from the same prior mean, subspace and noise as it would today."""
    if not chain.get("of_older_format"):
        return True
    if chain.get("filled_from_sharp") and observations.coarse.has_holes:
        return False
    fresh = fit_spectral_model(observations, chain["subspace"]["basis"].shape[1])
    then = chain["subspace"]["eigenvalues"][:1], *chain["first_noise_variance"]
    now = fresh.subspace.eigenvalues[:1], *fresh.noise_variance
    return all(a.shape == b.shape and a.allclose(b, rtol=1e-3, atol=0) for a, b in zip(then, now, strict=True))


def as_then_read(version: int, keep_collar: bool, source: Source) -> Source:
    """A tiled run ends on the pixels that it began on. Format 1 ignored side files and collars, and 2 as well RPCs."""
    source = source.former or source if version == 1 else source
    source = replace(source, rpcs=replace(source.rpcs, places=False)) if version < 3 and source.rpcs else source
    return source if keep_collar or version == 1 else without_collar(source)


def set_aside_other_bands(folder: Path, version: int, images: Sequence[InputFile], sharpest: int, bands: int) -> None:
    """With estimated sensors, a run of format 1 gave the bands of whichever image had most, even the sharp one."""
    if version == 1 and images[sharpest].sensor is None and bands < max(image.source.shape[0] for image in images):
        kept = folder.rename(name_aside(folder))
        warn(f"the unfinished tiles hold the sharp image's bands; they are kept in {kept}, and the run starts afresh")


def tiled_identity(
    version: int, sensors: Sequence[Any], refine: bool, variances: Sequence[Any], method: Any
) -> dict[str, set[str]]:
    """By the names of today's identity: the other digests that the same run may have stored."""
    if version > 1:  # True was once the default, which a digest leaves out
        return {"the method": {fingerprint(replace(method, fast_path=None))}} if vars(method).get("fast_path") else {}
    # Settings that were added since format 1 count only if they are changed.
    values = {each.name: getattr(method, each.name) for each in fields(method)}
    added = [each.name for each in fields(method) if each.name not in SETTINGS and values[each.name] == each.default]
    modules = [value for value in values.values() if isinstance(value, nn.Module)]
    shown = ", ".join(f"{name}={value!r}" for name, value in values.items() if name not in added)
    texts = (f"{type(method).__qualname__}({shown})", repr(method))  # the second for a caller's own method
    return {
        "the sensors": _digests([], sensors, refine) | _digests([], uncorrected(sensors), refine),
        "the noise variances": _digests(variances, []),
        "the method": {_digest([], modules, (re.sub(r" at 0x\w+", "", text),)) for text in texts},
    }


def pixels_count(version: int, files: Sequence[InputFile]) -> bool:
    """Whether a run is recognised by them. Formats 1 and 2 had another JPEG decoder."""
    return version > 2 or not any(image.source.lossy for image in files)


def tiled_run(stored: State, folder: Path) -> State | None:
    """In today's format, or None if it has to be fitted again.

    Format 1 edited images that disagreed, and format 2 gave them channels. Both left any others as they were.
    """
    version, pair = stored["version"], stored.get("pair")
    if version == 1 and not stored.get("misfits"):
        lacking = {"valid_bands": stored.get("live"), "noise_variance": None, "pair": None}
        return lacking | stored | {"model": _tagged(stored["model"])}
    if version == 2 and pair is not None and pair["fields"]["channels"] is None:
        return stored | {"pair": {"tag": PairModel.tag, "fields": {}}}
    if version > 2 or (version == 2 and pair is None):
        return stored
    warn(
        f"the run in {folder} began under a model of real pairs that has since been corrected. Its finished "
        "tiles are kept and the others get the new model; delete the folder for one model throughout"
    )
    return None


def _tagged(packed: Any) -> Any:
    """Format 1 named each class by its module."""
    if not isinstance(packed, dict):
        return type(packed)(map(_tagged, packed)) if type(packed) in (tuple, list) else packed
    tag = MOVED.get(f"{packed.get('module')}.{packed.get('class')}".removeprefix("torchfusion."))
    return {key: _tagged(item) for key, item in packed.items()} | ({"tag": tag} if tag else {})


def uncorrected(sensors: Sequence[nn.Module | None]) -> list[nn.Module | None]:
    """Stand-ins in which each `Blur.from_mtf` has the textbook's Gaussian, whatever its gain."""
    copies = [None if each is None else stand_in(each, Tensor.detach) for each in sensors]
    for layer in nn.ModuleList(each for each in copies if each is not None).modules():
        if isinstance(layer, Blur) and layer._textbook is not None:
            layer.kernel.data = Blur.gaussian(*layer._textbook).kernel.to(layer.kernel)
    return copies


def _digests(tensors: Sequence[Tensor | None], sensors: Sequence[nn.Module | None], *more: object) -> set[str]:
    """One for each form that the sensors may have had: `load_sensors` wraps a lone layer in a `Sequential`."""
    forms = [[each, each[0]] if isinstance(each, nn.Sequential) and len(each) == 1 else [each] for each in sensors]
    return {_digest(tensors, chosen, more) for chosen in itertools.product(*forms)}


def _digest(tensors: Iterable[Tensor | None], modules: Sequence[nn.Module | None], more: tuple[object, ...]) -> str:
    summary = hashlib.sha256(repr((list(modules), more)).encode())
    weights = [value for module in modules if module is not None for value in module.state_dict().values()]
    for tensor in (*tensors, *weights):
        summary.update(repr(None if tensor is None else (tuple(tensor.shape), tensor.dtype)).encode())
        if tensor is not None:
            summary.update(tensor_bytes(tensor))
    return summary.hexdigest()
