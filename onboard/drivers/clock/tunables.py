"""A governor's own settings, such as ondemand's threshold. The kernel forgets them when the governor is changed.

Restoring them needs root, or a system install with systemd. Otherwise the agent's log lists the values that are lost
until the next boot.
"""

import contextlib
import os
import re
import stat
import time
from collections.abc import Mapping
from pathlib import Path

from onboard.drivers.system import sysfs

TUNABLE_NAME = r"^[a-z0-9_]+$"
OPENING_S = 5.0


class Tunables:
    """One governor's settings, which are in the policy's folder or in one that all policies share."""

    def __init__(self, cpu_folder: Path, policy_folder: Path, governor: str) -> None:
        self._folders = (policy_folder / governor, cpu_folder / "cpufreq" / governor)
        self._uevent = cpu_folder / "cpu0/uevent"

    def _files(self) -> dict[str, Path]:
        paths = (path for folder in self._folders for path in folder.glob("*") if re.match(TUNABLE_NAME, path.name))
        return {path.name: path for path in paths if path.stat().st_mode & stat.S_IWUSR}

    def read(self) -> dict[str, str]:
        return {name: value for name, path in self._files().items() if (value := sysfs.read_text(path))}

    def restore(self, saved: Mapping[str, str]) -> dict[str, str]:
        """Writes the saved values back, and returns those that could not be."""
        changed = {path: saved[name] for name, path in self._files().items() if name in saved}
        changed = {path: value for path, value in changed.items() if sysfs.read_text(path) != value}
        self._ask_for(list(changed))
        for path, value in [*changed.items()] * 2:  # One may be refused until another is back.
            with contextlib.suppress(OSError):
                sysfs.write(path, value)
        present = self.read()
        return {name: value for name, value in saved.items() if present.get(name) != value}

    def _ask_for(self, paths: list[Path]) -> None:
        """Gets permission to write files that the kernel has just made anew, by having udev apply its rules again."""

        def are_open() -> bool:
            return all(os.access(path, os.W_OK) for path in paths)

        if are_open():
            return
        try:
            sysfs.write(self._uevent, "change")
        except OSError:
            return
        deadline_s = time.monotonic() + OPENING_S
        while not are_open() and time.monotonic() < deadline_s:
            time.sleep(0.01)
