"""Set up .venv with pinned versions, if need be, and run a task in it.

python3 tools/run.py demo [OPTIONS]       fuse the bundled scene
python3 tools/run.py test [OPTIONS]       ruff, mypy and the tests; OPTIONS go to pytest
python3 tools/run.py benchmark [OPTIONS]  time and memory of each method
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PINS = ROOT / "tools" / "constraints.txt"

# Name: the package's extras that it needs, and its commands. The caller's options go to the last.
TASKS = {
    "demo": ("", [["-m", "torchfusion", "demo"]]),
    "test": (
        "[test]",
        [
            ["-m", "ruff", "check", "."],
            ["-m", "ruff", "format", "--check", "."],
            ["-m", "mypy"],
            ["-m", "pytest", "-q", "--numprocesses", "auto", "--maxprocesses", "4"],
        ],
    ),
    "benchmark": ("", [["tools/benchmark.py"]]),
}


def python(*arguments: str) -> None:
    process = subprocess.Popen([str(PYTHON), *arguments], cwd=ROOT)
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:
            continue  # the task had the Ctrl-C too, and may be saving its work
    if process.returncode:
        sys.exit(process.returncode)


def set_up(extras: str) -> None:
    """Install, unless these very requirements were installed from this very folder."""
    recipe = PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    print(f"Installing into {ENVIRONMENT}; the first time, this takes a few minutes.", flush=True)
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    python("-m", "pip", "install", "--quiet", "--constraint", str(PINS), "--editable", f".{extras}")
    stamp.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script runs before anything has checked)
        sys.exit("torchfusion needs Python 3.11 or later")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extras, commands = TASKS[sys.argv[1]]
    set_up(extras)
    for command in commands[:-1]:
        python(*command)
    python(*commands[-1], *sys.argv[2:])


if __name__ == "__main__":
    main()
