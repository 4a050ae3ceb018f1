"""What can be done to the boards of a testbed, each on its own thread. One board's failure stops no other."""

import hashlib
import shlex
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

from ground.station.uplink import Uplink
from hil.deploy import bundle
from hil.deploy.layout import Installation, lay_out, target_of
from hil.deploy.shipment import shipment_of
from hil.deploy.ssh import BoardSurvey, Login
from hil.testbed import GROUND_NAME, Board, Testbed
from protocol.base.errors import SmecError
from protocol.transport.keys import KeyPair

AT_ONCE = 8  # Below the ten pending logins at which a jump host's sshd starts to drop them.
START_S = 120.0  # How long to wait for an agent that is slow or behind a firewall. One that ends is noticed at once.
LOOK_S = 3.0
PLACEHOLDER = "(not shown)"


class DeployState(Enum):
    """How an action on a board ended. The values are what `--json` prints."""

    DEPLOYED = "deployed"
    UNCHANGED = "unchanged"
    WOULD_DEPLOY = "would deploy"
    KEYS_REPLACED = "keys replaced"
    RUNNING = "running"
    LOG = "log"
    STOPPED = "stopped"
    REMOVED = "removed"
    NOTHING_TO_DO = "nothing to do"
    FAILED = "failed"
    NOT_DEPLOYED = "not deployed"
    NOT_RUNNING = "not running"
    OUT_OF_DATE = "out of date"


class DeployOutcome(NamedTuple):
    """The result of an action on one board. For a failure, `details` gives the cause and the fix."""

    board: Board
    state: DeployState
    details: Sequence[str] = ()

    @property
    def ok(self) -> bool:
        return self.state not in (
            DeployState.FAILED,
            DeployState.NOT_DEPLOYED,
            DeployState.NOT_RUNNING,
            DeployState.OUT_OF_DATE,
        )


@dataclass(frozen=True)
class Fleet:
    """The boards to act on, and their sudo passwords by board name."""

    testbed: Testbed
    boards: Sequence[Board]
    sudo_passwords: Mapping[str, str] = field(default_factory=dict, repr=False)

    def site(self, board: Board) -> "BoardDeployment":
        return BoardDeployment(self.testbed, Login(board, self.testbed.ssh_config, self.sudo_passwords.get(board.name)))

    def each(self, action: Callable[["BoardDeployment"], DeployOutcome]) -> Iterator[DeployOutcome]:
        def attempt(board: Board) -> DeployOutcome:
            try:
                return action(self.site(board))
            except (SmecError, OSError) as error:
                return DeployOutcome(board, DeployState.FAILED, [str(error)])

        with ThreadPoolExecutor(AT_ONCE) as pool:
            yield from pool.map(attempt, self.boards)


class BoardDeployment:
    """The actions on one board. Only `install` and `rekey` send a secret key, and only that board's own."""

    def __init__(self, testbed: Testbed, login: Login) -> None:
        self._testbed, self.login, self._board = testbed, login, login.board
        self._shipment = shipment_of(testbed)

    def _with_keys(self) -> Installation:
        own, ground = (KeyPair.load(self._testbed.secret_path(name)) for name in (self._board.name, GROUND_NAME))
        return lay_out(self._board, self.login.facts, own.secret, ground.public, self._shipment)

    def request(self, action: str, layout: Installation | None = None, **more: Any) -> dict[str, Any]:
        layout = layout or lay_out(self._board, self.login.facts, PLACEHOLDER, PLACEHOLDER, self._shipment)
        return {"action": action, "layout": layout.model_dump(), **more}

    def _ask(self, action: str, layout: Installation | None = None, archives: Sequence[bytes] = (), **more: Any) -> Any:
        return self.login.ask(self.request(action, layout, **more), archives)

    def install(self, wheel_folder: Path) -> DeployOutcome:
        layout, present = self._with_keys(), self._ask("status")["trees"]
        code, libraries = layout.trees
        archives, unpack = [bundle.code_archive()], {code: [0]}
        if libraries not in present:
            archives += bundle.wheels(target_of(self.login.facts), wheel_folder, self._shipment.requirements)
            unpack[libraries] = list(range(1, len(archives)))
        changes = self._ask("install", layout, archives, unpack=unpack)["changes"]
        self.await_answer()
        if not changes:
            return DeployOutcome(self._board, DeployState.UNCHANGED)
        manner = [] if layout.unit else ["started without systemd: deploy again after a reboot or a crash"]
        return DeployOutcome(self._board, DeployState.DEPLOYED, changes + manner)

    def rekey(self) -> DeployOutcome:
        try:
            reply = self._ask("rekey", self._with_keys())
        except SmecError as error:
            raise SmecError(f"{error}. It trusts the old keys until smec deploy reaches it") from error
        if reply["restarted"]:
            self.await_answer()
        changes = reply["changes"]
        return DeployOutcome(self._board, DeployState.KEYS_REPLACED if changes else DeployState.NOTHING_TO_DO, changes)

    def status(self) -> DeployOutcome:
        found = self._ask("status")
        if not found["installed"]:
            return DeployOutcome(self._board, DeployState.NOT_DEPLOYED)
        if not found["running"]:
            return DeployOutcome(
                self._board, DeployState.NOT_RUNNING, ["smec deploy logs shows why, and smec deploy starts it"]
            )
        layout = self._with_keys()
        stale = [
            f"{file.path} differs"
            for file in layout.files
            if found["digests"][file.path] != hashlib.sha256(file.text.encode()).hexdigest()
        ]
        if not stale:
            stale = [f"{layout.folder}/{tree} is damaged" for tree in layout.trees if tree not in found["trees"]]
        if stale or not found["current"]:
            return DeployOutcome(self._board, DeployState.OUT_OF_DATE, [*stale, "smec deploy brings it up to date"])
        return DeployOutcome(self._board, DeployState.RUNNING, [f"version {bundle.agent_version()}"])

    def logs(self, lines: int) -> DeployOutcome:
        return DeployOutcome(
            self._board, DeployState.LOG, self._ask("logs", lines=lines, own=False)["log"].splitlines()
        )

    def stop(self) -> DeployOutcome:
        return DeployOutcome(
            self._board, DeployState.STOPPED if self._ask("stop")["changes"] else DeployState.NOTHING_TO_DO
        )

    def remove(self) -> DeployOutcome:
        changes = self._ask("remove")["changes"]
        return DeployOutcome(self._board, DeployState.REMOVED if changes else DeployState.NOTHING_TO_DO, changes)

    def preview(self) -> DeployOutcome:
        """What `install` would do on a board with systemd. It connects to nothing, so the paths are assumed."""
        board = self._board
        facts = BoardSurvey(
            python=board.python, python_version="", machine="", glibc="", home="~", root="already", systemd=True
        )
        layout = lay_out(board, facts, PLACEHOLDER, PLACEHOLDER, self._shipment)
        steps = [f"log in to {self.login.destination}, and check that {board.python} is 3.10 or later"]
        if account := layout.account:
            steps.append(f"as root, add the user {account.user} to {', '.join((account.group, *account.other_groups))}")
        libraries = ", ".join((*bundle.AGENT_LIBRARIES, *self._shipment.requirements))
        steps.append(f"unpack the agent and {libraries} in {layout.folder}")
        for file in layout.files:
            steps.append(f"write {file.path}, mode {file.mode:o}")
            if not file.path.startswith(layout.folder) and PLACEHOLDER not in file.text:
                steps += [f"    {line}" for line in file.text.splitlines() if line]
        steps += [f"run {shlex.join(command)}" for command in (layout.prepare, *layout.grant) if command]
        steps.append("start the unit, or the agent itself if there is no systemd" if layout.unit else "start the agent")
        return DeployOutcome(board, DeployState.WOULD_DEPLOY, steps)

    def await_answer(self) -> None:
        """Waits until the agent answers on its control link, which proves its code, its keys and the network."""
        board, deadline_s = self._board, time.monotonic() + START_S
        with closing(Uplink(self._testbed.ground_keys(), [self._testbed.endpoint(board)])) as uplink:
            while uplink.refresh([0], LOOK_S):
                found = self._ask("logs", lines=1, own=True)
                if not found["running"]:
                    cause = found["log"].strip().removeprefix("error: ") or "it gave no reason"
                    raise SmecError(f"the agent ended: {cause}; smec deploy logs has more")
                if time.monotonic() > deadline_s:
                    raise SmecError(
                        f"the agent runs, but does not answer at {board.host} port {board.control_port}; check that "
                        f"address, and open TCP ports {board.control_port} and {board.data_port} in any firewall"
                    )
