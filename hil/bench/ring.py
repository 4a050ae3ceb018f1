"""Brings a ring up, from local agents, virtual boards and the boards of a testbed file, and takes it down."""

import os
import socket
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil
from numpy.typing import NDArray

from ground.station.uplink import Endpoint, Uplink
from hil.bench.local import LocalAgent, stop_all
from hil.bench.scratch import scratch_folder
from hil.bench.signals import signals_interrupt
from hil.faults import Strikable
from hil.testbed import Board, Testbed
from onboard.drivers.boards.board import BoardConfig
from onboard.drivers.meters import is_plugin
from protocol.base.errors import SmecError
from protocol.messages.control import Describe, Description
from protocol.plan import Plan
from protocol.plan.levels import level_for, paced_frequency_hz
from protocol.plan.tiles import TileStore
from protocol.plan.topology import Topology

if TYPE_CHECKING:
    from hil.simulation.ring import SimulatedRing

GREET_S = 15.0
AGENT_BYTES = 40 * 2**20  # What a relaying agent takes, roughly.


@dataclass
class Ring:
    """`store` is the ground's own copy of the images, to compare with what arrives.

    `strikable` are the agents that can be killed and frozen.
    """

    uplink: Uplink
    descriptions: list[Description]
    local: dict[int, LocalAgent]
    store: TileStore
    strikable: dict[int, Strikable] = field(default_factory=dict)
    simulator: "SimulatedRing | None" = None

    def applied_hz(self, satellite: int, frequency_hz: float, top_hz: float) -> float:
        """The clock that a satellite's board gives when a plan asks for this one."""
        policies = self.descriptions[satellite].board.policies
        if policies and policies[0].levels_hz:
            return level_for(frequency_hz, policies[0].levels_hz)
        return paced_frequency_hz(frequency_hz, top_hz)

    def keep(self, tiles: Iterable[NDArray[Any]]) -> list[str]:
        """Puts tiles in the ground's store, and returns their digests. All have one size."""
        digests: list[str] = []
        for tile in tiles:
            if not digests and isinstance(tiles, Sized):
                self._check_room(len(tiles), tile.nbytes)
            digests.append(self.store.add(tile.tobytes()))
        return digests

    def _check_room(self, tiles: int, tile_bytes: int) -> None:
        if tiles * tile_bytes > (free := self.store.free_bytes()):
            raise SmecError(
                f"the {tiles:,} images take {tiles * tile_bytes / 1e9:.3g} GB, and {free / 1e9:.3g} GB is free in "
                f"{self.store.folder}; set TMPDIR to a folder on a larger disk, or fly fewer images"
            )


@contextmanager
def open_ring(satellites: int, testbed: Testbed | None = None, board: str | None = None) -> Iterator[Ring]:
    """`board` makes each local agent that the testbed does not describe a virtual board of that kind."""
    testbed = testbed or Testbed()
    entries = {entry.satellite: entry for entry in testbed.board}
    testbed.check_ring(satellites)
    for index in set(range(satellites)) - entries.keys():
        entries[index] = Board(satellite=index, name=f"local-{index}", clocks="paced", virtual=board)
    keys = testbed.ground_keys()
    endpoints = {entry.satellite: testbed.endpoint(entry) for entry in testbed.remote}
    local_entries = [entries[index] for index in range(satellites) if index not in endpoints]
    if len(local_entries) * AGENT_BYTES > psutil.virtual_memory().available:
        raise SmecError(f"{len(local_entries)} local agents need more memory than this machine has free")
    with ExitStack() as stack:
        interrupts = stack.enter_context(signals_interrupt())
        folder = stack.enter_context(scratch_folder())
        configs = _board_configs(stack, local_entries, folder)
        local = {
            entry.satellite: LocalAgent(
                name=entry.name,
                folder=folder / f"agent-{entry.satellite}",
                ground_key=keys.public,
                board=configs[entry.satellite],
                host=_address(entry.satellite, satellites, endpoints, testbed),
                state_dir=_lasting_state(entry) if configs[entry.satellite].kind == "hardware" else None,
                clock_offset_s=entry.clock_offset_s,
                clock_drift_ppm=entry.clock_drift_ppm,
            )
            for entry in local_entries
        }
        stack.callback(stop_all, list(local.values()))
        endpoints |= _start(local)
        uplink = Uplink(keys, [endpoints[index] for index in range(satellites)])
        stack.callback(uplink.close)
        interrupts.defer()
        uplink.raise_if_interrupted = interrupts.raise_if_pending
        uplink.greet(GREET_S)
        yield Ring(uplink, _describe(uplink), local, TileStore(folder / "tiles"), dict(local))


@contextmanager
def open_simulated_ring(plan: Plan) -> Iterator[Ring]:
    from hil.simulation.ring import SimulatedRing

    with signals_interrupt() as interrupts:
        simulator = SimulatedRing(plan)
        uplink = simulator.uplink
        interrupts.defer()
        uplink.raise_if_interrupted = interrupts.raise_if_pending
        yield Ring(uplink, _describe(uplink), {}, simulator.tiles, dict(enumerate(simulator.agents)), simulator)


def _describe(uplink: Uplink) -> list[Description]:
    answers = uplink.ask(dict.fromkeys(range(len(uplink.contacts)), Describe()))
    return [Description.model_validate(answer) for answer in answers.values()]


def _start(local: dict[int, LocalAgent]) -> dict[int, Endpoint]:
    """Starts the agents a few at a time, since two hundred interpreters at once would get in each other's way."""
    agents, ahead = list(local.items()), 2 * (os.cpu_count() or 1)
    endpoints = {}
    for position in range(-ahead, len(agents)):
        if position >= 0:
            endpoints[agents[position][0]] = agents[position][1].await_ready()
        if position + ahead < len(agents):
            agents[position + ahead][1].spawn()
    return endpoints


def _board_configs(stack: ExitStack, entries: list[Board], folder: Path) -> dict[int, BoardConfig]:
    configs = {e.satellite: BoardConfig(kind=e.clocks, meter=e.meter, shunt_ohms=e.shunt_ohms) for e in entries}
    for number, kind in enumerate(sorted({entry.virtual for entry in entries if entry.virtual})):
        from hil.virtual import VirtualBoards

        satellites = [entry.satellite for entry in entries if entry.virtual == kind]
        boards = stack.enter_context(VirtualBoards(kind, len(satellites), folder / f"virtual-{number}"))
        for satellite, config in zip(satellites, boards.configs, strict=True):
            has_sensor = configs[satellite].meter != "none"
            configs[satellite] = config if has_sensor else config.model_copy(update={"meter": "none"})
    for entry in entries:
        if is_plugin(entry.meter):  # It can be tried on a virtual board, whose readings are all labelled simulated.
            configs[entry.satellite] = configs[entry.satellite].model_copy(update={"meter": entry.meter})
    return configs


def _lasting_state(entry: Board) -> Path:
    """Real clock settings are saved where the next start finds them, even after a kill."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "smec" / entry.name


def _address(index: int, satellites: int, remote: dict[int, Endpoint], testbed: Testbed) -> str:
    """Loopback, unless a board has to reach this agent."""
    board = next((remote[n] for n in Topology.ring(satellites).neighbours(index) if n in remote), None)
    if board is None:
        return "127.0.0.1"
    if testbed.local_host:
        return testbed.local_host
    host = board.data_host or board.host
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((host, board.data_port))  # Only consults the routing table; nothing is sent.
            return str(probe.getsockname()[0])
    except OSError as error:
        raise SmecError(f"board {board.name}: no route to {host}: {error.strerror}") from error
