"""The testbed file: which host plays which satellite. A satellite that it leaves out is a local agent."""

import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from ground.scenario.tomlfile import read_toml, validate
from ground.station.uplink import Endpoint
from hil.metering.live.settings import ExternalMeterSettings
from protocol.base.errors import InputError
from protocol.base.formats import Format
from protocol.base.limits import MAX_SATELLITES
from protocol.base.record import Record
from protocol.messages.control import CONTROL_PORT, DATA_PORT
from protocol.transport.keys import KeyPair, read_key

GROUND_NAME = "ground"  # Of the station's key files.


def _like(pattern: str, meaning: str) -> AfterValidator:
    """A check against a pattern. The values end up in file names, SSH arguments and units, so patterns are strict."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {meaning}, not {text[:60]!r}")
        return text

    return AfterValidator(check)


_NAME_OR_IPV4 = r"[A-Za-z0-9_][A-Za-z0-9._-]{0,252}"
_IPV6 = r"(?=.*:.*:)[0-9A-Fa-f:.]{2,45}(%[A-Za-z0-9._-]{1,15})?"
_HOST = f"({_NAME_OR_IPV4}|{_IPV6})"

Host = Annotated[str, _like(_HOST, "a host name or an address, with no login or port (a login goes under ssh)")]
SshLogin = Annotated[
    str,
    _like(f"({_NAME_OR_IPV4}@)*{_HOST}", "a host or USER@HOST (a port or other option goes in your SSH configuration)"),
]
BoardName = Annotated[
    str, _like("[A-Za-z0-9][A-Za-z0-9_-]{0,31}", "up to 32 ASCII letters, digits, hyphens and underscores")
]
MeterChoice = Annotated[
    str, _like("[A-Za-z0-9][A-Za-z0-9._:+-]{0,255}", "a meter's name, such as auto, none or ina219")
]
ProgramPath = Annotated[str, _like(r"(?!-)[^\x00-\x1f]{1,1024}", "a program's name or path")]
Requirement = Annotated[
    str, _like(r"[A-Za-z0-9][A-Za-z0-9._\[\],<>=!~*+ -]{0,200}", 'a package, as in "pillow" or "pillow>=10"')
]
Port = Annotated[int, Field(ge=1, le=65535, strict=True)]


class Board(Record):
    """One `[[board]]` table. A board with a `host` is reached over the network; one without is started here."""

    satellite: int = Field(ge=0, lt=MAX_SATELLITES, strict=True)
    name: BoardName
    host: Host | None = None
    data_host: Host | None = None
    control_port: Port = CONTROL_PORT
    data_port: Port = DATA_PORT
    bind: Host | None = None
    ssh: SshLogin | None = None
    python: ProgramPath = "python3"
    install: Literal["system", "user"] = "system"
    clocks: Literal["hardware", "paced"] = "hardware"
    meter: MeterChoice = "auto"
    shunt_ohms: float | None = Field(default=None, gt=0)
    cycle_counter: bool = Field(default=False, strict=True)
    external_meter: ExternalMeterSettings | None = None
    virtual: str | None = None
    clock_offset_s: float = 0.0
    clock_drift_ppm: float = Field(default=0.0, ge=-10_000, le=10_000)

    @model_validator(mode="after")
    def _is_one_kind(self) -> "Board":
        if self.host and (self.virtual or self.clock_offset_s or self.clock_drift_ppm):
            raise ValueError("a board with a host cannot be virtual or have its clock shifted")
        if not self.host and (keys := [key for key in ("ssh", "data_host", "bind") if getattr(self, key)]):
            raise ValueError(f"{keys[0]} needs a host too: the address that the ground and the neighbours dial")
        if self.cycle_counter and not (self.host and self.install == "system"):
            raise ValueError(
                'cycle_counter is set up by smec deploy as root, so it needs a host and install = "system"'
            )
        if self.name.lower() == GROUND_NAME:
            raise ValueError("the name 'ground' belongs to the station's key")
        return self


class Testbed(Record):
    """`local_host` is this machine's address on the boards' network; by default the routing table gives it."""

    version: Literal[1] = 1
    keys: Path = Path("keys")
    local_host: Host | None = None
    ssh_config: Path | None = None
    plugins: tuple[Path, ...] = ()
    packages: tuple[Requirement, ...] = ()  # For the boards, beside the agent's own.
    board: tuple[Board, ...] = ()

    @model_validator(mode="after")
    def _nothing_twice(self) -> "Testbed":
        ports = [f"{b.host} port {port}" for b in self.board if b.host for port in (b.control_port, b.data_port)]
        names = [f"the name {board.name.lower()}" for board in self.board]
        seen: set[str] = set()
        for item in (*(f"satellite {board.satellite}" for board in self.board), *names, *ports):
            if item in seen:
                raise ValueError(f"{item} is given twice")
            seen.add(item)
        return self

    @property
    def remote(self) -> list[Board]:
        return [board for board in self.board if board.host]

    def check_ring(self, satellites: int) -> None:
        for board in self.board:
            if board.satellite >= satellites:
                raise InputError(f"board {board.name} plays satellite {board.satellite}, but the ring has {satellites}")

    def secret_path(self, name: str) -> Path:
        return self.keys / f"{name}.key"

    def public_path(self, name: str) -> Path:
        return self.keys / f"{name}.pub"

    def ground_keys(self) -> KeyPair:
        """The ground's stored key pair, or a new one if no board is remote."""
        return KeyPair.load(self.secret_path(GROUND_NAME)) if self.remote else KeyPair.generate()

    def endpoint(self, board: Board) -> Endpoint:
        key = read_key(self.public_path(board.name))
        return Endpoint(board.name, board.host or "", board.control_port, board.data_port, key, board.data_host)


TESTBED_FORMAT = Format("testbed", Testbed, validate=validate)


def load_testbed(path: Path) -> Testbed:
    """Reads a testbed file. Paths in it are relative to its folder."""
    testbed = TESTBED_FORMAT.load(read_toml(path), path)
    base = path.absolute().parent
    plugins = tuple(base / file.expanduser() for file in testbed.plugins)
    ssh_config = testbed.ssh_config and base / testbed.ssh_config.expanduser()
    boards = tuple(
        board.model_copy(update={"external_meter": board.external_meter and board.external_meter.relative_to(base)})
        for board in testbed.board
    )
    return testbed.model_copy(
        update={"keys": base / testbed.keys.expanduser(), "ssh_config": ssh_config, "plugins": plugins, "board": boards}
    )
