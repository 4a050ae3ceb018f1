"""What a board is sent: the agent's code as it is installed here, and wheels for that board's own Python.

The ground's pip fetches the wheels for the board's Python, processor and glibc, and they are kept in
~/.cache/smec/wheels. If that folder has them all, no index is contacted. For a ground machine that is never online,
fill a folder elsewhere and give it as --wheels:

    pip download --dest wheels --only-binary=:all: --python-version 3.11 --platform manylinux_2_28_aarch64
        --platform manylinux2014_aarch64 cpufreq msgpack numpy psutil pydantic pyzmq zstandard
"""

import hashlib
import importlib.metadata
import importlib.util
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import zipfile
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from protocol.base.errors import SmecError

DISTRIBUTION = "smec-testbed"
PACKAGES = ("onboard", "protocol")
SIMULATION = ("onboard/drivers/boards/simulated.py", "onboard/drivers/boards/virtual.py")  # Not deployed.
AGENT_LIBRARIES = ("cpufreq", "msgpack", "numpy", "psutil", "pydantic", "pyzmq", "zstandard")
OLDEST_GLIBC_MINOR = 17  # manylinux2014, the first with ARM wheels.

_one_pip = threading.Lock()


class WheelTarget(NamedTuple):
    python_version: str
    machine: str
    glibc: str

    def __str__(self) -> str:
        return f"Python {self.python_version} on {self.machine} with glibc {self.glibc}"

    def pip_options(self) -> list[str]:
        """Selects wheels for this target. Each older glibc is listed, since pip does not infer that it fits."""
        minors = range(int(self.glibc.split(".")[1]), OLDEST_GLIBC_MINOR - 1, -1)
        platforms = [*(f"manylinux_2_{minor}" for minor in minors), "manylinux2014", "linux"]
        return [
            "--only-binary=:all:",
            "--implementation=cp",
            f"--python-version={self.python_version}",
            *(f"--platform={platform}_{self.machine}" for platform in platforms),
        ]


def short_digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def lean_requirements() -> list[str]:
    declared = importlib.metadata.requires(DISTRIBUTION) or []
    return sorted(
        line for line in declared if re.split(r"[^\w.-]", line)[0].lower() in AGENT_LIBRARIES and ";" not in line
    )


def libraries_name(target: WheelTarget, extra: tuple[str, ...] = ()) -> str:
    return f"libraries-{short_digest((tuple(target), [*lean_requirements(), *extra]))}"


@cache
def _sources() -> dict[str, bytes]:
    folders = [Path(str(files(package))) for package in PACKAGES]
    paths = {
        path.relative_to(folder.parent).as_posix(): path
        for folder in folders
        for path in sorted(folder.rglob("*"))
        if path.suffix in (".py", ".c", ".h", ".so")
    }
    return {name: path.read_bytes() for name, path in paths.items() if name not in SIMULATION}


@cache
def agent_version() -> str:
    """The release number and a digest of the agent's code, since a clone changes while its number stays."""
    return f"{importlib.metadata.version(DISTRIBUTION)}+{short_digest(_sources())}"


def code_archive() -> bytes:
    version, buffer = agent_version(), io.BytesIO()
    metadata = f"Metadata-Version: 2.1\nName: {DISTRIBUTION}\nVersion: {version}\n"
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in _sources().items():
            archive.writestr(name, data)
        archive.writestr(f"smec_testbed-{version}.dist-info/METADATA", metadata)
    return buffer.getvalue()


def default_wheel_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "smec" / "wheels"


def wheels(target: WheelTarget, folder: Path, extra: tuple[str, ...] = ()) -> list[bytes]:
    """The wheels of the agent's libraries, from `folder`. pip first downloads any that are missing there."""
    with _one_pip:
        return _wheels(target, folder.absolute(), extra)


@cache
def _wheels(target: WheelTarget, folder: Path, extra: tuple[str, ...]) -> list[bytes]:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="smec-") as chosen:
        offline = ("--no-index", f"--find-links={folder.as_uri()}", f"--dest={chosen}", *extra)
        if _download(target, *offline) and (
            problem := _download(target, f"--find-links={folder.as_uri()}", f"--dest={folder}", *extra)
            or _download(target, *offline)
        ):
            advice = "a 64-bit system has them all, or " if target.machine.startswith("armv") else ""
            raise SmecError(
                f"no wheels for {target} ({problem}); {advice}put them in {folder}, "
                "or give this machine's pip an index that has them"
            )
        return [path.read_bytes() for path in sorted(Path(chosen).glob("*.whl"))]


def _download(target: WheelTarget, *options: str) -> str | None:
    """Runs `pip download`, and returns its error if it fails."""
    command = [*_pip(), "download", "--quiet", "--disable-pip-version-check", "--no-input", *target.pip_options()]
    done = subprocess.run([*command, *options, *lean_requirements()], capture_output=True, errors="replace")
    if done.returncode == 0:
        return None
    return done.stderr.strip().rpartition("\n")[2].removeprefix("ERROR: ") or "pip gave no reason"


def _pip() -> list[str]:
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    if program := shutil.which("pip3") or shutil.which("pip"):
        return [program]
    raise SmecError(f"this machine needs pip to fetch the boards' wheels; run {sys.executable} -m ensurepip")
