"""What root does for an agent before each start: it binds the power sensor, and allows cycles to be counted.

Both last until the next boot, and so does the record by which they are undone. It needs only the standard library.

To allow counting, `kernel.perf_event_paranoid` is lowered to 2, the kernel's own default, which Debian and Ubuntu
raise.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from onboard.drivers.system import i2c, sysfs

RECORDS = "run/smec"
PARANOIA = "proc/sys/kernel/perf_event_paranoid"
OWN_PROCESSES = 2  # The kernel's default: anyone may count their own processes, in user space.


class Preparation:
    """Makes, records and undoes one agent's changes. A change that agents share is undone with the last of them."""

    def __init__(self, root: Path, agent: str) -> None:
        self._root, self._path = root, root / RECORDS / f"{agent}.json"
        records = {path: json.loads(path.read_bytes()) for path in self._path.parent.glob("*.json")}
        self._own: dict[str, Any] = records.pop(self._path, {})
        self._others = {item for record in records.values() for item in record.items()}

    def _note(self, key: str, value: object) -> None:
        self._own = {name: kept for name, kept in (self._own | {key: value}).items() if kept is not None}
        if self._own:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(json.dumps(self._own))
        else:
            self._path.unlink(missing_ok=True)

    def set_counter(self, wanted: bool) -> Iterator[str]:
        path, found = self._root / PARANOIA, self._own.get("paranoia", dict(self._others).get("paranoia"))
        present = sysfs.read_int(path)
        if wanted and present is not None and present > OWN_PROCESSES:
            self._note("paranoia", present)
            sysfs.write(path, OWN_PROCESSES)
            yield f"lowered kernel.perf_event_paranoid from {present} to {OWN_PROCESSES}, for the cycle counter"
            return
        self._note("paranoia", found if wanted else None)
        if not wanted and found and present == OWN_PROCESSES and "paranoia" not in dict(self._others):
            sysfs.write(path, found)
            yield f"put kernel.perf_event_paranoid back to {found}"

    def set_sensor(self, meter: str | None) -> Iterator[str]:
        chip, _, place = (meter or "").partition(":")
        place = chip and (place or i2c.place_of(self._root, chip))
        if (before := self._own.get("sensor")) and before != place:
            self._note("sensor", None)
            if ("sensor", before) not in self._others and i2c.unbind(self._root, before):
                yield f"unbound the sensor at {before}"
        if chip and i2c.bind(self._root, chip, place):
            self._note("sensor", place)
            yield f"bound the {chip} at {place}"
        elif ("sensor", place) in self._others:
            self._note("sensor", place)


def main() -> None:
    """Prints each change on a line."""
    parser = argparse.ArgumentParser(description="Prepares this host for an agent. What is not asked for is undone.")
    parser.add_argument("agent")
    parser.add_argument("--sensor", metavar="CHIP[:BUS-ADDRESS]")
    parser.add_argument("--cycle-counter", action="store_true")
    args = parser.parse_args()
    try:
        preparation = Preparation(Path("/"), args.agent)
        for steps in (preparation.set_counter(args.cycle_counter), preparation.set_sensor(args.sensor)):
            for change in steps:
                print(change)
    except (i2c.BindingError, OSError) as error:
        sys.exit(str(error))
