"""From what `compare` is given to the trials that the methods see: simulated, reduced by Wald's protocol, or stored."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.tensors import as_image, checked_wavelengths
from ..operators.mtf import Mtf
from .protocols import PROTOCOLS, Protocol, Trial
from .samples import Hints, UnclearSample
from .scenes import Scene, find_scenes, load_scene, named
from .stored_sets import find_samples, load_sample
from .wald import WALD_PROTOCOLS, Wald, satellite_sensor

Pending = tuple[Scene, Callable[[int], Trial[Any]]]  # with the function that makes its trial from a seed


def as_protocol(protocol: Any, mtf: Mtf) -> Protocol | Wald | None:
    if isinstance(protocol, str):
        protocol = PROTOCOLS.get(protocol) or WALD_PROTOCOLS.get(protocol, protocol)
    if protocol is not None and not isinstance(protocol, Protocol | Wald):
        raise ValueError(
            f"protocol must be one of {', '.join([*PROTOCOLS, *WALD_PROTOCOLS])}, a Protocol(sensors, snr, ratio), "
            f"or None for a test set's own inputs; got {protocol!r}"
        )
    if mtf is None or protocol is None:
        return protocol
    if isinstance(protocol, Protocol):
        raise ValueError(
            f"mtf describes a real sensor, and the protocol {protocol.name} has its own blur; leave it out"
        )
    return protocol.with_mtf(mtf)


def find_trials(
    scenes: Any, protocol: Protocol | Wald | None, wavelengths: Any, hints: Hints, mtf: Mtf, scale: float = 1
) -> Iterator[Pending]:
    """An empty set is refused at once, and so is one whose first sample is unclear."""
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be a positive number, such as 2047 or 65535; got {scale}")
    simulated = isinstance(protocol, Protocol)
    if simulated and hints != Hints():
        raise ValueError("variables and band_axis describe stored inputs; leave them out, or give no protocol")
    found = named(find_scenes(scenes), "scene") if simulated else named(find_samples(scenes), "sample")
    if (first := next(found, None)) is None:
        raise ValueError("scenes is empty; give at least one reference scene or sample")
    if isinstance(protocol, Protocol):
        make = partial(_simulated, protocol, wavelengths, scale)
    else:
        first, make = _preloaded(first, hints), partial(_stored, protocol, wavelengths, scale, hints, mtf)
    return ((scene, partial(make, scene)) for scene in itertools.chain([first], found))


def _simulated(protocol: Protocol, wavelengths: Any, scale: float, scene: Scene, seed: int) -> Trial[Any]:
    cube, own_wavelengths = load_scene(scene)
    wavelengths = wavelengths if own_wavelengths is None else own_wavelengths
    return protocol.observe(cube if scale == 1 else as_image(cube, "the scene") / scale, wavelengths, seed)


def _stored(
    protocol: Wald | None, wavelengths: Any, scale: float, hints: Hints, mtf: Mtf, source: Scene, seed: int
) -> Trial[Any]:
    sample = load_sample(source, hints)
    sample = sample if scale == 1 else sample.changed(lambda image: image / scale)
    wavelengths = wavelengths if sample.wavelengths is None else sample.wavelengths
    if protocol is not None:
        trial = protocol.observe(sample.coarse, sample.sharp, wavelengths, seed)
        return replace(trial, sensors=[trial.sensors[0], sample.response])
    bands, ratio = len(sample.coarse), sample.ratio
    sensor = None if mtf is None else satellite_sensor(mtf, bands, round(ratio)).to(sample.coarse.device)
    wavelengths, images = checked_wavelengths(wavelengths, bands), [sample.coarse, sample.sharp]
    return Trial(sample.reference, wavelengths, images, [sensor, sample.response], [], seed, ratio, sample.enlarged)


def _preloaded(source: Scene, hints: Hints) -> Scene:
    try:
        arrays = source.fetch()
        source = replace(source, fetch=lambda: arrays)
        load_sample(source, hints)
    except UnclearSample:
        raise
    except Exception:  # it is reported when its turn comes
        pass
    return source
