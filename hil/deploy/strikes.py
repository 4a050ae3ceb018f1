"""Injects faults into a deployed agent: kills, restarts, freezes and thaws it.

The orders go through one SSH session, opened before the run. The board leaves the agent running however that session
ends, and also when the ground falls silent.
"""

import contextlib
import subprocess
import threading
from collections.abc import Callable, Collection, Iterator

from hil.deploy.fleet import BoardDeployment, Fleet
from hil.deploy.ssh import MARK, TIMEOUT_S
from hil.testbed import Testbed
from protocol.base.errors import SmecError

GREETING = "smec-ready"
ANSWERS = (GREETING, MARK)  # It is ready, or it says why not.
HEARTBEAT_S = 2.0
PATIENCE_S = 30.0


class Striker:
    """Injects faults into one board's agent. An order takes effect one network delay later; nothing waits for it."""

    def __init__(self, site: BoardDeployment) -> None:
        self._site, self._sent = site, 0
        self._lock, self._closing = threading.Lock(), threading.Event()
        try:
            self._process = site.login.begin(site.request("strike", greeting=GREETING, patience_s=PATIENCE_S))
            answers = (line for line in self._process.stdout or () if line.decode(errors="replace").startswith(ANSWERS))
            if (answer := next(answers, b"")).strip() != GREETING.encode():
                self._finish(answer)
        except SmecError as error:
            raise SmecError(f"board {site.login.board.name} cannot be killed or frozen: {error}") from error
        threading.Thread(target=self._beat, daemon=True).start()

    def kill(self) -> None:
        self._send("kill")

    def restart(self) -> None:
        self._send("restart")

    def freeze(self) -> None:
        self._send("freeze")

    def thaw(self) -> None:
        self._send("thaw")

    def _send(self, order: str) -> None:
        self._sent += 1
        self._write(order)

    def _write(self, line: str) -> None:
        with self._lock, contextlib.suppress(BrokenPipeError):  # `close` finds the orders that were lost.
            if self._process.stdin and not self._closing.is_set():
                self._process.stdin.write(f"{line}\n".encode())
                self._process.stdin.flush()

    def _beat(self) -> None:
        while not self._closing.wait(HEARTBEAT_S):
            self._write("")

    def _finish(self, heard: bytes = b"") -> tuple[int, bool]:
        """Ends the session. Returns how many orders were carried out, and whether the board gave up waiting."""
        process = self._process
        with self._lock:
            self._closing.set()
        try:
            output, errors = process.communicate(timeout=TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            output, errors = process.communicate()
        reply = self._site.login.reply(subprocess.CompletedProcess([], process.returncode, heard + output, errors))
        return reply["done"], reply["cut_short"]

    def close(self) -> None:
        """Returns when the agent answers again. Raises if the faults were not as the run has recorded them."""
        try:
            done, cut_short = self._finish()
            if self._sent:
                self._site.await_answer()
        except SmecError as error:
            name = self._site.login.board.name
            raise SmecError(f"board {name} may not be back from its fault ({error}); run smec deploy") from error
        if done < self._sent or (cut_short and self._sent):
            raise SmecError(f"board {self._site.login.board.name} did not get its faults as given; repeat the run")


@contextlib.contextmanager
def open_strikers(
    testbed: Testbed, satellites: Collection[int], sudo_password: Callable[[str], str] | None
) -> Iterator[dict[int, Striker]]:
    """A Striker for each of `satellites` that a deployed board plays. `sudo_password` takes a board's name."""
    boards = [board for board in testbed.remote if board.satellite in satellites]
    passwords = {each.name: sudo_password(each.name) for each in boards if sudo_password and each.install == "system"}
    fleet = Fleet(testbed, boards, passwords)
    with contextlib.ExitStack() as stack:
        yield {each.satellite: stack.enter_context(contextlib.closing(Striker(fleet.site(each)))) for each in boards}
