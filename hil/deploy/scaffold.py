"""The first files of a bench: a testbed file, a scenario and keys."""

import re
from collections.abc import Sequence
from pathlib import Path

from ground.scenario.tomlfile import validate
from ground.station.addresses import is_address
from hil.deploy.keys import add_missing_keys
from hil.testbed import GROUND_NAME, Board, Testbed
from hil.virtual.specs import KINDS, spec
from protocol.base.errors import InputError

ANY_PI_OR_JETSON_GHZ = (0.6, 1.4)  # Clocks that a Pi 3B+, a Pi 4 and the Jetsons all span. A Pi 5 starts at 1.5.

HEAD = """\
# Which host plays which satellite. A satellite that is left out is an agent on this machine.
version = 1
keys = "keys"                  # the folder of keys; paths are relative to this file
# ssh_config = "ssh_config"    # used in place of ~/.ssh/config
# local_host = "192.0.2.1"     # this machine's address on the boards' network, if it has several

# One table for each board. A real one needs only the first three keys.
#
# [[board]]
# satellite = 0                # its place in the ring
# name = "pi-a"                # for messages, and for its key files
# host = "pi-a.example"        # the name or address that the ground and its neighbours dial
# ssh = "pi@pi-a.example"      # the login, or an alias from your SSH configuration; by default the host
# python = "python3"           # 3.10 or later
# install = "system"           # or "user": in the login's home folder, without root
# clocks = "hardware"          # or "paced": leaves the clocks alone, and reads no meter
# meter = "auto"               # or the chip that you wired, such as "ina226", which smec deploy then binds
# shunt_ohms = 0.1             # the shunt of an INA219 or INA226; R100 is 0.1
# cycle_counter = true         # lets the agent count cycles, by lowering kernel.perf_event_paranoid to 2
#
# [[board]]
# satellite = 1
# name = "stand-in"
# virtual = "pi4"              # a simulated board on this machine
"""

SCENARIO = """\
# A short task for a first run. What is left out has the paper's value.

[task]
frame_widths = [10, 14, 6]     # images in each frame

[ring]
satellites = {satellites}
source = 0
destination = {destination}

[cpu]
min_frequency_ghz = {lowest_ghz:<10g} # no lower than any board's lowest level; smec doctor shows the levels
max_frequency_ghz = {top_ghz:<10g} # no higher than any board's top level
cores = 4
boards = 16                    # boards that one satellite's computer is worth; a run says how many it needed

[isl]
eta = 0.1                      # cheap links, so that sharing the work pays

[downlink]
rate_gbps = 1.0                # a fixed rate: so few satellites could not keep a station in view
"""


def start_bench(folder: Path, logins: Sequence[str], kinds: Sequence[str] = ()) -> list[Path]:
    """Writes the files and returns their paths. It writes nothing if either file exists, and keeps existing keys."""
    paths = [folder / "testbed.toml", folder / "scenario.toml"]
    for path in paths:
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists already; name another folder, or move it away")
    boards = [_board(satellite, login) for satellite, login in enumerate(logins)]
    testbed = validate(Testbed, {"keys": folder / "keys", "board": boards}, "--host")
    satellites = len(boards) or 4
    lowest_ghz, top_ghz = _common_clocks_ghz(kinds)
    scenario = SCENARIO.format(
        satellites=satellites, destination=satellites // 2, lowest_ghz=lowest_ghz, top_ghz=top_ghz
    )
    add_missing_keys(testbed, [board.name for board in testbed.board])
    for path, text in zip(paths, (HEAD + "".join(map(_table, testbed.board)), scenario), strict=True):
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    return [*paths, testbed.keys]


def _common_clocks_ghz(kinds: Sequence[str]) -> tuple[float, float]:
    if not kinds:
        return ANY_PI_OR_JETSON_GHZ
    if unknown := [kind for kind in kinds if kind not in KINDS]:
        raise InputError(f"--kind {unknown[0]}: choose from {', '.join(KINDS)}")
    levels_hz = [spec(kind).levels_hz for kind in kinds]
    lowest_ghz = max(levels[0] for levels in levels_hz) / 1e9
    top_ghz = min(levels[-1] for levels in levels_hz) / 1e9
    if lowest_ghz > top_ghz:
        raise InputError(
            f"--kind: {' and '.join(dict.fromkeys(kinds))} have no clock in common; "
            "name one kind, and plan from a profile of the boards (smec calibrate)"
        )
    return lowest_ghz, top_ghz


def _board(satellite: int, login: str) -> dict[str, object]:
    host = login.rpartition("@")[2]
    name = re.sub(r"[^A-Za-z0-9_-]", "-", host.partition(".")[0]).lstrip("_-")[:32]
    if is_address(host) or name.lower() in ("", GROUND_NAME):
        name = f"board-{satellite}"
    return {"satellite": satellite, "name": name, "host": host, "ssh": login if login != host else None}


def _table(board: Board) -> str:
    """A board's table in TOML. Its values passed the testbed's patterns, so none needs escaping."""
    ssh = f'ssh = "{board.ssh}"\n' if board.ssh else ""
    return f'\n[[board]]\nsatellite = {board.satellite}\nname = "{board.name}"\nhost = "{board.host}"\n{ssh}'
