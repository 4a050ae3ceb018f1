"""Agent processes on this machine. None outlives the ring, however it ends."""

import contextlib
import json
import select
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

from ground.station.uplink import Endpoint
from onboard.drivers.boards.board import BoardConfig
from protocol.base import plugins
from protocol.base.errors import SmecError
from protocol.transport.keys import KeyPair

START_TIMEOUT_S = 120.0
STOP_TIMEOUT_S = 8.0


@dataclass
class LocalAgent:
    """One agent process. It has its own key in `folder`, and keeps its ports when it is started again."""

    name: str
    folder: Path
    ground_key: str
    board: BoardConfig = field(default_factory=BoardConfig)
    host: str = "127.0.0.1"
    state_dir: Path | None = None
    clock_offset_s: float = 0.0
    clock_drift_ppm: float = 0.0
    keys: KeyPair = field(default_factory=KeyPair.generate)
    ports: tuple[int, int] = (0, 0)
    process: "subprocess.Popen[bytes] | None" = None

    @property
    def log(self) -> Path:
        return self.folder / "agent.log"

    def spawn(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.keys.save(self.folder / "agent.key")
        (self.folder / "ground.pub").write_text(self.ground_key)
        options = {
            "key": self.folder / "agent.key",
            "ground-key": self.folder / "ground.pub",
            "state": self.state_dir or self.folder / "state",
            "bind": self.host,
            "control-port": self.ports[0],
            "data-port": self.ports[1],
            "board": self.board.kind,
            "root": self.board.root.absolute(),
            "meter": self.board.meter,
            "shunt-ohms": self.board.shunt_ohms,
            "clock-offset-s": self.clock_offset_s or None,
            "clock-drift-ppm": self.clock_drift_ppm or None,
        }
        command = [sys.executable, "-m", "onboard", "run", "--exit-with-parent"]
        command += [f"--{name}={value}" for name, value in options.items() if value is not None]
        for source in plugins.offered():  # Copies, since the user may edit a file while a study runs.
            (self.folder / "plugins").mkdir(exist_ok=True)
            (self.folder / "plugins" / source.path.name).write_bytes(source.code)
            command.append(f"--plugin=plugins/{source.path.name}")
        with self.log.open("ab") as log:
            # Run in its own folder, or a directory named like one of our packages would be imported instead.
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, cwd=self.folder
            )

    def await_ready(self) -> Endpoint:
        """The agent prints its ports once it listens on them, so no command can come too early."""
        output = self.process.stdout if self.process else None
        line = output.readline() if output and select.select([output], [], [], START_TIMEOUT_S)[0] else b""
        if not line:
            last = self.log.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("error: ")
            raise SmecError(f"agent {self.name} did not start: {last or 'it gave no reason'}")
        ports = json.loads(line)
        self.ports = (ports["control_port"], ports["data_port"])
        return Endpoint(self.name, self.host, *self.ports, self.keys.public)

    def send_signal(self, number: int) -> None:
        if self.process:
            self.process.send_signal(number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def restart(self) -> None:
        """It keeps its ports and its key, and the ground finds it by its answers to pings."""
        self.reap(0)
        self.spawn()

    def freeze(self) -> None:
        self.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.send_signal(signal.SIGCONT)

    def reap(self, deadline_s: float) -> None:
        """Waits for the process until then, and kills it if it is still there."""
        process, self.process = self.process, None
        if process is None:
            return
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline_s - time.monotonic(), 0))
        finally:
            process.kill()
            process.wait()
            for pipe in (process.stdin, process.stdout):
                if pipe:
                    pipe.close()


def stop_all(agents: list[LocalAgent]) -> None:
    for agent in agents:
        agent.send_signal(signal.SIGTERM)
        agent.send_signal(signal.SIGCONT)  # A frozen agent must wake to restore its clocks.
    deadline_s = time.monotonic() + STOP_TIMEOUT_S
    with contextlib.ExitStack() as stack:
        for agent in agents:
            stack.callback(agent.reap, deadline_s)
