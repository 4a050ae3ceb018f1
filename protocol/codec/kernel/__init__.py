"""Finds the codec's compiled loops, which installing builds from the C files here. Without them numpy does the work.

The build runs this file too, so it imports only the standard library.
"""

import ctypes
import hashlib
import os
import platform
from functools import cache
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
SWITCH = "SMEC_CODEC_KERNEL"
SOFTWARE_KEY = "codec kernel"
FLAGS = (
    *("-O2", "-shared", "-fPIC", "-nostdlib", "-ffreestanding", "-fvisibility=hidden"),
    *("-ffp-contract=fast", "-fno-math-errno", "-Wall", "-Wextra", "-Wno-pass-failed", "-Wno-psabi"),
)


class Build(NamedTuple):
    """The kernel for one set of vector instructions. `needs` are flags of /proc/cpuinfo."""

    name: str
    machine: str
    cpu: str
    needs: frozenset[str] = frozenset()

    @property
    def path(self) -> Path:
        """The library's file. Its name holds a digest of the C source, so that a stale build is never loaded."""
        return FOLDER / f"linux-{self.machine}-{self.name}-{digest()}.so"

    def compiler_arguments(self, output: Path) -> list[str]:
        target = "-target", f"{self.machine}-linux-gnu", f"-mcpu={self.cpu}"
        return [*target, *FLAGS, "-o", str(output), *map(str, sorted(FOLDER.glob("*.c")))]


_AVX2 = frozenset({"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "popcnt", "sse4_2"})
_AVX512 = _AVX2 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
BUILDS = (  # The widest first.
    Build("avx512", "x86_64", "x86_64_v4", _AVX512),
    Build("avx2", "x86_64", "x86_64_v3", _AVX2),
    Build("sse2", "x86_64", "x86_64"),
    Build("neon", "aarch64", "generic"),
)


@cache
def digest() -> str:
    source = b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]")))
    return hashlib.sha256(source + " ".join(FLAGS).encode()).hexdigest()[:12]


def _processor_flags() -> set[str]:
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return set(next((line for line in lines if line.startswith("flags")), "").split())
    except OSError:
        return set()


def runnable() -> list[Build]:
    """The builds that this processor can run, the widest first."""
    flags = _processor_flags()
    return [build for build in BUILDS if build.machine == platform.machine() and build.needs <= flags]


@cache
def _loaded() -> tuple[Build, ctypes.CDLL] | None:
    """Loads the build that SMEC_CODEC_KERNEL names or, if that cannot run here, the widest that can."""
    wanted = os.environ.get(SWITCH)
    for build in [] if wanted == "numpy" else sorted(runnable(), key=lambda build: build.name != wanted):
        try:
            return build, ctypes.CDLL(str(build.path))
        except OSError:
            continue
    return None


def library() -> ctypes.CDLL | None:
    """The compiled kernel, whose calls release the GIL. None except on 64-bit Linux with the package installed."""
    loaded = _loaded()
    return loaded[1] if loaded else None


def in_use() -> str:
    """The kernel's name and source digest, or "numpy". Costs measured under another name may not apply."""
    loaded = _loaded()
    return f"{loaded[0].name} {digest()}" if loaded else "numpy"
