"""A Raspberry Pi's firmware, which alone knows the real clock, throttling and the Pi 5's rails."""

import os
import re
import subprocess
from pathlib import Path

FOLDERS = ("usr/bin", "bin", "usr/local/bin", "opt/vc/bin")
TIMEOUT_S = 2.0
FIX = "install vcgencmd (the package raspi-utils or libraspberrypi-bin) and add the agent's user to the group video"

UNDER_VOLTAGE = 0b0001
THROTTLED = 0b1110  # Clock capped, throttled, soft temperature limit.
HISTORY_SHIFT = 16  # The same bits again, set for good once it has happened.


class Firmware:
    """Asks the firmware through vcgencmd. If that does not work, every answer is None."""

    def __init__(self, root: Path) -> None:
        programs = (root.absolute() / folder / "vcgencmd" for folder in FOLDERS)
        self._program = next((program for program in programs if os.access(program, os.X_OK)), None)

    def ask(self, *words: str) -> str | None:
        if self._program is None:
            return None
        try:
            reply = subprocess.run(
                [self._program, *words], stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT_S, check=True
            )
        except (OSError, subprocess.SubprocessError):
            return None
        return reply.stdout.decode(errors="replace")

    def clock_hz(self) -> float | None:
        found = re.search(r"frequency\([0-9]+\)=([1-9][0-9]{0,11})\b", self.ask("measure_clock", "arm") or "")
        return float(found[1]) if found else None

    def throttle_bits(self) -> int | None:
        found = re.search(r"throttled=0x([0-9a-fA-F]+)", self.ask("get_throttled") or "")
        return int(found[1], 16) if found else None
