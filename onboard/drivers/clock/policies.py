"""One cpufreq policy: its levels, and how to set, read back and restore its clock. Frequencies are the kernel's kHz.

The levels are the policy's table, up to the `scaling_max_freq` found at the start, so a Jetson's power mode holds.
Without a table (intel_pstate, amd-pstate) they are each 100 MHz of the range. A level that does not read back in 2 s is
an error.

An owner's limit that a lower cap hides is lost. A thermal cap at the start limits that run, but is not written back
afterwards.
"""

import contextlib
import io
import logging
import os
import re
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import cpufreq
from pydantic import Field, PositiveInt

from onboard.drivers.clock.tunables import TUNABLE_NAME, Tunables
from onboard.drivers.system import permissions, sysfs
from protocol.base.errors import HardwareError
from protocol.base.record import Record
from protocol.messages.hardware import FASTEST_CLOCK_HZ, Policy

log = logging.getLogger(__name__)

CPU_FOLDER = "sys/devices/system/cpu"
GOVERNOR = r"^[a-z0-9_-]+$"
READ_BACK_S = 2.0
REWRITE_S = 0.1
LIFTING_S = 0.5
READ_BACK_TOLERANCE = 0.015  # Under half the step between any two of a Jetson's regular levels.
X86_DRIVERS = ("acpi-cpufreq", "intel_", "amd-pstate", "amd_pstate", "pcc-cpufreq")

_PACKAGE_LOCK = threading.Lock()  # The package keeps its folder in a global.
_PACKAGE_NEEDS = ("scaling_driver", "scaling_available_governors", "scaling_available_frequencies")
_PACKAGE_SETTERS = {
    "scaling_governor": "set_governors",
    "scaling_setspeed": "set_frequencies",
    "scaling_min_freq": "set_min_frequencies",
    "scaling_max_freq": "set_max_frequencies",
}


class PolicySettings(Record):
    """A policy as it was found. `speed_khz` exists only under the userspace governor.

    `max_khz` is the limit that was in force. Where that was the kernel's own cap, `uncapped_khz` is the one to restore.
    """

    governor: str = Field(pattern=GOVERNOR)
    min_khz: PositiveInt
    max_khz: PositiveInt
    speed_khz: PositiveInt | None = None
    uncapped_khz: PositiveInt | None = None
    tunables: dict[Annotated[str, Field(pattern=TUNABLE_NAME)], str] = Field(default_factory=dict)


def is_near(khz: int | None, wanted_khz: int) -> bool:
    return khz is not None and abs(khz - wanted_khz) <= READ_BACK_TOLERANCE * wanted_khz


class ClockPolicy:
    """Sets one policy's clock with the userspace governor or, without one, by making both its limits equal."""

    def __init__(self, root: Path, folder: Path, cpus: list[int]) -> None:
        self._cpu_folder, self.folder, self.cpus = root / CPU_FOLDER, folder, tuple(cpus)
        self.name = f"policy{cpus[0]}" if folder.name == "cpufreq" else folder.name
        self.driver = sysfs.read_text(folder / "scaling_driver") or ""
        self.by_governor = "userspace" in (sysfs.read_text(folder / "scaling_available_governors") or "").split()
        self._through_package = all((self._cpu_folder / "cpu0/cpufreq" / name).exists() for name in _PACKAGE_NEEDS)
        self.estimates_clock = self.driver.startswith(X86_DRIVERS)  # Then scaling_cur_freq is no read-back.

    def read_khz(self, name: str) -> int | None:
        khz = sysfs.read_int(self.folder / name)
        return khz if khz is not None and 0 < khz * 1e3 <= FASTEST_CLOCK_HZ else None

    def describe(self, cap_khz: int | None = None) -> Policy:
        """The levels up to `cap_khz`, or up to the present limit, which is a power mode's or the owner's."""
        table = sysfs.read_ints(self.folder / "scaling_available_frequencies")
        table = table or sysfs.read_ints(self.folder / "stats/time_in_state")[::2]
        table = sorted({khz for khz in table if 0 < khz * 1e3 <= FASTEST_CLOCK_HZ})
        cap_khz = cap_khz or self.read_khz("scaling_max_freq") or self.read_khz("cpuinfo_max_freq")
        levels = [khz for khz in table if cap_khz is None or khz <= cap_khz] or table[:1]
        low, high = (levels[0], levels[-1]) if levels else (self.read_khz("cpuinfo_min_freq"), cap_khz)
        return Policy(
            cpus=self.cpus,
            frequencies_hz=tuple(khz * 1e3 for khz in levels),
            range_hz=(low * 1e3, high * 1e3) if low and high and low <= high else None,
        )

    def problem(self) -> str | None:
        """Why the clock could not be set, with the fix."""
        if not self.describe().levels_hz:
            return f"{self.folder} gives neither clock levels nor a range; {permissions.USE_PACING}"
        limits = ["scaling_min_freq", "scaling_max_freq"]
        for name in ["scaling_governor", "scaling_setspeed", limits[0]] if self.by_governor else limits:
            if not (self.folder / name).exists():
                return f"{self.folder / name} is missing; {permissions.USE_PACING}"
            if not os.access(self.folder / name, os.W_OK):
                return permissions.Denied(f"no permission to write {self.folder / name}; {permissions.FIX}")
        return None

    def settings(self) -> PolicySettings:
        governor = sysfs.read_text(self.folder / "scaling_governor")
        min_khz, max_khz = self.read_khz("scaling_min_freq"), self.read_khz("scaling_max_freq")
        if not (governor and re.match(GOVERNOR, governor) and min_khz and max_khz):
            raise HardwareError(f"cannot read the governor and limits in {self.folder}, so could not restore them")
        speed_khz = self.read_khz("scaling_setspeed") if governor == "userspace" else None
        found = self._tunables(governor).read()
        return PolicySettings(governor=governor, min_khz=min_khz, max_khz=max_khz, speed_khz=speed_khz, tunables=found)

    def _tunables(self, governor: str) -> Tunables:
        return Tunables(self._cpu_folder, self.folder, governor)

    def tell_cap_from_limit(self, found: PolicySettings) -> PolicySettings:
        """Finds whether a low `scaling_max_freq` is the owner's limit, or a thermal cap that must not be restored.

        The file shows the lower of the two, and only the limit yields when a higher value is written. Since this
        writes, `found` must have been saved first. It matters only where the limits are what sets the clock.
        """
        top_khz = self.read_khz("cpuinfo_max_freq")
        if self.by_governor or not top_khz or found.max_khz >= top_khz:
            return found
        is_limit = _write_until(
            lambda: self._write("scaling_max_freq", top_khz),
            lambda: (self.read_khz("scaling_max_freq") or 0) > found.max_khz,
            LIFTING_S,
        )
        self._write("scaling_max_freq", found.max_khz)
        return found if is_limit else found.model_copy(update={"uncapped_khz": top_khz})

    def reported_khz(self) -> int | None:
        """The level that the kernel reports. Firmware may hold the real clock below it."""
        if not self.estimates_clock:
            return self.read_khz("scaling_cur_freq")
        return self.read_khz("scaling_setspeed" if self.by_governor else "scaling_max_freq")

    def counted_khz(self) -> int | None:
        """The real clock, where the kernel gives more than an echo of the level.

        `cpuinfo_cur_freq` is the level itself with most drivers, and on an Orin while its count is within 115 MHz.
        """
        if self.estimates_clock:
            return self.read_khz("scaling_cur_freq")
        before, khz, after = (self.read_khz(f"{name}_cur_freq") for name in ("scaling", "cpuinfo", "scaling"))
        return khz if before == after != khz else None

    def is_at(self, khz: int) -> bool:
        return is_near(self.reported_khz(), khz)

    def set(self, khz: int) -> int:
        """Sets a level and returns the one that reads back, which is lower only while the kernel caps a hot CPU."""

        def write() -> None:
            if not self.by_governor:
                self._write_limits(khz, khz)
                return
            if sysfs.read_text(self.folder / "scaling_governor") != "userspace":
                self._write("scaling_governor", "userspace")
            if (self.read_khz("scaling_min_freq") or 0) > khz:  # As after jetson_clocks.
                self._write("scaling_min_freq", khz)
            self._write("scaling_setspeed", khz)

        def capped_khz() -> int:
            cap_khz = self.read_khz("scaling_max_freq") or khz
            return round(self.describe(cap_khz).levels_hz[-1] / 1e3) if cap_khz < khz else khz

        # Where the limits are what is written, a low one may only be stale, so it counts as a cap after the wait.
        if _write_until(write, lambda: self.is_at(khz) or (self.by_governor and self.is_at(capped_khz()))):
            return capped_khz() if self.by_governor else khz
        reported_khz = self.reported_khz()
        if reported_khz and reported_khz < khz and is_near(self.read_khz("scaling_max_freq"), reported_khz):
            return reported_khz
        reads = f"{reported_khz / 1e3:g} MHz" if reported_khz else "nothing"
        raise HardwareError(
            f"{self.name} was set to {khz / 1e3:g} MHz but reads back {reads}; "
            "stop whatever else sets the clock, such as jetson_clocks, jtop, tlp or thermald"
        )

    def restore(self, saved: PolicySettings) -> None:
        """Puts the settings back, except a limit that was never moved: its saved value may have been a thermal cap."""

        def write() -> None:
            if not self.by_governor:
                self._write_limits(saved.min_khz, saved.uncapped_khz or saved.max_khz)
                return
            if self.read_khz("scaling_min_freq") != saved.min_khz:
                self._write("scaling_min_freq", saved.min_khz)
            self._write("scaling_governor", saved.governor)
            if saved.speed_khz:
                self._write("scaling_setspeed", saved.speed_khz)

        def restored() -> bool:
            min_khz, max_khz = self.read_khz("scaling_min_freq"), self.read_khz("scaling_max_freq")
            governor = sysfs.read_text(self.folder / "scaling_governor")
            return governor == saved.governor and is_near(min_khz, min(saved.min_khz, max_khz or saved.min_khz))

        if not _write_until(write, restored):
            raise HardwareError(
                f"could not restore {self.folder} to the governor {saved.governor} "
                f"and the limits {saved.min_khz} to {saved.max_khz} kHz"
            )
        if self.by_governor and (lost := self._tunables(saved.governor).restore(saved.tunables)):
            values = ", ".join(f"{name} = {value}" for name, value in lost.items())
            log.warning("%s has its defaults in place of %s, until the next boot", saved.governor, values)

    def _write_limits(self, min_khz: int, max_khz: int) -> None:
        """Writes both limits, in an order that never has the lower above the upper, which older kernels refuse."""
        writes = [("scaling_min_freq", min_khz), ("scaling_max_freq", max_khz)]
        for name, khz in reversed(writes) if min_khz > (self.read_khz("scaling_max_freq") or 0) else writes:
            self._write(name, khz)

    def _write(self, name: str, value: int | str) -> None:
        if self._through_package and self._package_wrote(name, value):
            return
        try:
            sysfs.write(self.folder / name, value)
        except OSError as error:
            fix = f"; {permissions.FIX}" if isinstance(error, PermissionError) else ""
            raise HardwareError(f"cannot write {value} to {self.folder / name}: {error.strerror}{fix}") from error

    def _package_wrote(self, name: str, value: int | str) -> bool:
        """Tries to write through the cpufreq package, and says whether it did.

        The package prints its failures and calls them all range errors, so the caller then writes directly to find the
        cause.
        """
        with _PACKAGE_LOCK, contextlib.redirect_stdout(io.StringIO()):
            cpufreq.cpuFreq.BASEDIR = str(self._cpu_folder)
            try:
                package = cpufreq.cpuFreq()
                getattr(package, _PACKAGE_SETTERS[name])(value, self.cpus[0])
                return self.cpus[0] in package.get_online_cpus()  # It skips any other CPU in silence.
            except (cpufreq.cpufreq.CPUFreqBaseError, OSError, ValueError, LookupError):
                return False


def _write_until(write: Callable[[], None], took_effect: Callable[[], bool], within_s: float | None = None) -> bool:
    """Repeats a write until it takes effect, and says whether it did in time.

    An accepted write proves nothing: newer kernels apply limits a moment later, and clamp what was written meanwhile.
    """
    deadline_s = time.monotonic() + (within_s or READ_BACK_S)
    while (written_s := time.monotonic()) < deadline_s:
        write()
        while not took_effect():
            if (waited_s := time.monotonic() - written_s) > REWRITE_S:
                break
            time.sleep(max(waited_s / 4, 1e-4))
        else:
            return True
    return took_effect()


def find_policies(root: Path) -> list[ClockPolicy]:
    """The policies that have a CPU online. Old kernels have no policy folders, only a folder for each CPU."""
    cpu_folder = root / CPU_FOLDER
    folders = list(cpu_folder.glob("cpufreq/policy[0-9]*")) or list(cpu_folder.glob("cpu[0-9]*/cpufreq"))
    policies: dict[int, ClockPolicy] = {}
    for folder in sysfs.in_number_order(folders):
        members = "affected_cpus" if (folder / "affected_cpus").exists() else "related_cpus"
        if cpus := sorted(sysfs.read_ints(folder / members)):
            policies.setdefault(cpus[0], ClockPolicy(root, folder, cpus))
    return list(policies.values())
