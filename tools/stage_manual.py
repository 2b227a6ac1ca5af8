"""Copy the manual to build/manual for the site's builder, with its reference filled in from the code.

The pages keep their paths, so that one link serves in the repository and on the site.
A page marks a place with `<!-- NAME -->` or `<!-- NAME ARGUMENT -->`, where NAME is in `PARTS`.
"""

import contextlib
import importlib
import inspect
import io
import json
import os
import pkgutil
import re
import shutil
from pathlib import Path

import torchfusion
from torchfusion.cli import main
from torchfusion.methods import METHODS
from torchfusion.operators.sensor_catalogue import MTF_GAINS, SENSORS

ROOT = Path(__file__).resolve().parents[1]
STAGE = ROOT / "build" / "manual"
LINK_OR_CODE = re.compile(r"\]\(([\w./-]+)(?=[)#])|```.*?```|`[^`\n]*`", re.DOTALL)
# The methods and properties that are public. A class's fields are in its own docstring.
MEMBERS = {
    "Blur": "box gaussian from_mtf",
    "Comparison": "summary table means deviations reliability failures save",
    "DataConsistency": "forward sample loss",
    "Fusion": "forward fuse",
    "FusionLayer": "forward",
    "FusionResult": "std interval noise_interval sample report",
    "Georeference": "epsg system",
    "HMC": "paper",
    "Protocol": "observe load",
    "Source": "read window",
    "SpectralResponse": "from_sensor from_bands from_csv from_file",
    "Table": "csv markdown latex save",
    "Wald": "observe",
}


def public_names() -> dict[str, dict[str, object]]:
    """{module: {name: object}} for every `__all__`. An object is listed once, under the first module that has it."""
    packages = [found.name for found in pkgutil.iter_modules(torchfusion.__path__, "torchfusion.") if found.ispkg]
    public, listed = {}, set()
    for module in [torchfusion, *map(importlib.import_module, packages)]:
        objects = {name: getattr(module, name) for name in getattr(module, "__all__", ()) if name[0] != "_"}
        if new := {name: each for name, each in objects.items() if not (inspect.ismodule(each) or id(each) in listed)}:
            public[module.__name__] = new
            listed.update(map(id, new.values()))
    return public | {"torchfusion.datasets": {"indian_pines": torchfusion.datasets.indian_pines}}


def public_members(thing: object) -> list[str]:
    return MEMBERS.get(getattr(thing, "__name__", ""), "").split()


def entry(path: str, **options: object) -> str:
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def packages() -> str:
    entries = []
    for module, objects in public_names().items():
        entries.append(entry(module, members=False, heading_level=2, heading=module))
        for name in sorted(objects, key=str.lower):
            if isinstance(objects[name], dict):  # it would show as its source
                entries.append(f"### {name}\n\nA dict with the keys `{'`, `'.join(objects[name])}`.\n")
                continue
            home = getattr(objects[name], "__module__", "")
            shadowed = home.endswith(f".{name}")  # by a module of the same name, for a reader of the source
            members = public_members(objects[name]) or False
            entries.append(entry(f"{home if shadowed else module}.{name}", members=members))
    return "\n".join(entries)


def methods() -> str:
    """Each one's source, from its module, and its formula, from its class."""
    parts = [inspect.getdoc(torchfusion.methods)]
    for name, method in METHODS.items():
        kind = type(method)
        source = inspect.getdoc(inspect.getmodule(kind)).partition("\n\n")[0]
        public = kind.__name__ in torchfusion.__all__
        settings = f"{kind.__name__}.{name}" if name in public_members(kind) else kind.__name__
        details = f"See [{settings}](#torchfusion.{settings})." if public else inspect.getdoc(kind)
        parts += [f'### `"{name}"`', source, details]
    return "\n\n".join(parts)


def sensors() -> str:
    def described(band) -> str:
        low, high = band.half_maximum or band.nominal
        return f"{band.number} `{band.name}` {low:g}-{high:g}{'' if band.half_maximum else '†'}"

    rows = ["| Name | Default bands | On request | MTF gains at Nyquist |", "|---|---|---|---|"]
    for name in {**SENSORS, **MTF_GAINS}:
        groups = ([described(band) for band in SENSORS.get(name, ()) if band.default == kind] for kind in (True, False))
        cells = [", ".join(group) for group in (*groups, map(str, MTF_GAINS.get(name, ())))]
        rows.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(rows)


def command_help(command: str) -> str:
    os.environ["COLUMNS"] = "100"
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return f"```text\n{printed.getvalue()}```"


PARTS = {
    "packages": packages,
    "methods": methods,
    "module": lambda name: inspect.getdoc(importlib.import_module(name)),
    "sensors": sensors,
    "help": command_help,
}


def staged(page: Path) -> str:
    """The page with its marks filled in. A file outside the manual that it links to is copied, as plain text."""

    def link(match: re.Match) -> str:
        if match[1] is None:
            return match[0]
        target = (page.parent / match[1]).resolve()
        if not target.exists():
            raise SystemExit(f"{page.name} links to {match[1]}, which does not exist")
        if target == ROOT / "README.md" or target.is_relative_to(ROOT / "docs"):
            return match[0]
        shutil.copy(target, f"{destination(target)}.txt")
        return f"{match[0]}.txt"

    text = LINK_OR_CODE.sub(link, page.read_text("utf-8"))
    return re.sub(r"^<!-- (\w+) ?(.*) -->$", lambda mark: PARTS[mark[1]](*mark[2].split()), text, flags=re.MULTILINE)


def destination(path: Path) -> Path:
    copy = STAGE / path.relative_to(ROOT)
    copy.parent.mkdir(parents=True, exist_ok=True)
    return copy


if __name__ == "__main__":
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE / "docs")
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        destination(page).write_text(staged(page), "utf-8")
