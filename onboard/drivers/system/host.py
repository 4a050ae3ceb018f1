"""What a machine is called, and the clock that it reports."""

import hashlib
import os
import platform
import re
from pathlib import Path

import psutil

from onboard.drivers.system.sysfs import read_text


def host_id(root: Path) -> str:
    """Identifies this host until it reboots. Boards flashed from one image share a machine id, but not a boot id."""
    identity = read_text(root / "proc/sys/kernel/random/boot_id") or f"{platform.node()} {root.resolve()}"
    return hashlib.sha256(identity.encode()).hexdigest()[:12]


def model(root: Path) -> str:
    if name := read_text(root / "sys/firmware/devicetree/base/model") or read_text(root / "proc/device-tree/model"):
        return name
    found = re.search(r"^model name\s*: (.+)$", read_text(root / "proc/cpuinfo") or "", re.MULTILINE)
    return found[1] if found else platform.machine() or "unknown"


def power_mode(root: Path) -> str | None:
    """A Jetson's nvpmodel mode, from the files that nvpmodel itself keeps; they need no privilege."""
    mode = re.search(r"pmode:0*([0-9]+)", read_text(root / "var/lib/nvpmodel/status") or "")
    if mode is None:
        return None
    definition = rf"^<\s*POWER_MODEL\s+ID={mode[1]}\s+NAME=([^\s>]+)"
    name = re.search(definition, read_text(root / "etc/nvpmodel.conf") or "", re.MULTILINE)
    return name[1] if name else f"mode {mode[1]}"


def usable_cpus() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def reported_clock_hz() -> float | None:
    """The host's top clock, which is what a busy core runs at; its current one where it states no top."""
    try:
        clock = psutil.cpu_freq()
    except (OSError, NotImplementedError, AttributeError, ValueError, RuntimeError):
        return None
    megahertz = (clock.max or clock.current) if clock else 0
    return megahertz * 1e6 if megahertz > 50 else None  # Some hosts report nonsense, such as 4 for 4 GHz.
