"""The state that the agents of one host share: the original clock settings, and the clock that each agent claims."""

import contextlib
import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pydantic import Field

from onboard.drivers.clock.policies import PolicySettings
from onboard.drivers.system import permissions
from protocol.base.errors import HardwareError
from protocol.base.formats import Format, NewerVersionError
from protocol.base.record import Record

FILE_NAME = "clocks.json"
LOCK_TIMEOUT_S = 10.0


class ClockClaim(Record):
    cpus: tuple[int, ...]
    frequency_hz: float | None = None


class AppliedLevel(Record):
    """The level that a policy has had since `since_s`, on the host's monotonic clock, and its cycles until then.

    `hz` is below `wanted_hz` only while the kernel caps the CPU.
    """

    hz: float
    wanted_hz: float
    since_s: float
    cycles: float = 0.0

    def cycles_at(self, time_s: float) -> float:
        return self.cycles + self.hz * (time_s - self.since_s)


class HostClockState(Record):
    """The original settings (`found`) and present `levels` by policy, and the `claims` by agent."""

    version: int = 2
    host_id: str
    found: dict[str, PolicySettings] = Field(default_factory=dict)
    levels: dict[str, AppliedLevel] = Field(default_factory=dict)
    claims: dict[str, ClockClaim] = Field(default_factory=dict)


SAVED_CLOCKS_FORMAT = Format("saved clocks", HostClockState, upgrades=(dict,))  # Version 2 only adds fields.


def load(path: Path, host_id: str) -> HostClockState:
    """Reads the saved state. A file from before the last boot is ignored, since a boot resets the clocks."""
    advice = "check the governors by hand, then delete the file"
    try:
        entries = SAVED_CLOCKS_FORMAT.load(json.loads(path.read_bytes()), path)
    except FileNotFoundError:
        return HostClockState(host_id=host_id)
    except NewerVersionError as error:
        raise HardwareError(str(error)) from error
    except (ValueError, RecursionError) as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise HardwareError(f"the saved clock settings in {path} are damaged ({cause}); {advice}") from error
    return entries if entries.host_id == host_id else HostClockState(host_id=host_id)


def save(path: Path, entries: HostClockState, durable: bool = False) -> None:
    """Replaces the file in one step. `durable` also flushes it to disk, or a power cut could leave it empty."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with draft.open("x") as file:
        os.fchmod(file.fileno(), 0o644)
        file.write(entries.model_dump_json())
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class ClockClaims:
    """One agent's access to the shared state.

    Each agent holds a lock on a file of its own. The kernel drops the lock however the agent dies, which shows the
    others that its claim has lapsed.
    """

    def __init__(self, root: Path, host_id: str) -> None:
        self.folder, self._host_id = root / permissions.SHARED_FOLDER.lstrip("/"), host_id
        self.path = self.folder / FILE_NAME
        self.member = f"agent-{secrets.token_hex(6)}"
        self._lock_file: IO[bytes] | None = None

    def problem(self) -> str | None:
        nearest = next(folder for folder in (self.folder, *self.folder.parents) if folder.exists())
        if os.access(nearest, os.W_OK):
            return None
        return permissions.Denied(f"no permission to write in {self.folder}; {permissions.FIX}")

    def read(self) -> HostClockState:
        return load(self.path, self._host_id)

    @contextlib.contextmanager
    def locked(self) -> Iterator[HostClockState]:
        """Locks the shared state and yields it, without the claims of dead agents."""
        self.folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            deadline_s = time.monotonic() + LOCK_TIMEOUT_S
            while not _try_lock(descriptor):
                if time.monotonic() > deadline_s:
                    raise HardwareError(f"another agent on this host keeps {self.folder} locked; resume or end it")
                time.sleep(0.001)
            entries = self.read()
            living = {member: claim for member, claim in entries.claims.items() if self._is_alive(member)}
            yield entries.model_copy(update={"claims": living})
        finally:
            os.close(descriptor)

    def _is_alive(self, member: str) -> bool:
        path = self.folder / f"{Path(member).name}.lock"
        with contextlib.suppress(FileNotFoundError), path.open("rb") as lock_file:
            if not _try_lock(lock_file.fileno()):
                return True
            path.unlink()
        return False

    def join(self) -> None:
        self._lock_file = (self.folder / f"{self.member}.lock").open("xb")
        os.fchmod(self._lock_file.fileno(), 0o644)
        fcntl.flock(self._lock_file, fcntl.LOCK_EX)

    def leave(self) -> None:
        if self._lock_file:
            self._lock_file.close()
            self._lock_file = None
            (self.folder / f"{self.member}.lock").unlink(missing_ok=True)
