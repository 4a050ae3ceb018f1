"""Runs the installer on one board, through the `ssh` program and whatever the user has configured for it."""

import contextlib
import json
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from hil.testbed import Board
from onboard.drivers.system import permissions
from protocol.base.errors import SmecError
from protocol.base.record import Record

OLDEST_PYTHON = (3, 10)
TIMEOUT_S = 900.0
SSH_FAILED, NOT_FOUND = 255, (126, 127)
MARK = "smec-reply:"  # A login script may print anything else.

# Boards are reached in parallel, so no prompt could be answered; and a terminal would echo the key.
SSH_OPTIONS = (
    "BatchMode=yes",
    "RequestTTY=no",
    "RemoteCommand=none",
    "ClearAllForwardings=yes",
    "ConnectTimeout=15",
    "ServerAliveInterval=15",
)

# One line that any Python since 2.7 can parse, so that an old one can say how old it is. It first drops the
# current folder from the import path, as -I would in a newer one.
BOOTSTRAP = (
    "import sys;del sys.path[:not sys.path[0]];import json;"
    f'say=lambda reply:sys.stdout.write("\\n{MARK}"+json.dumps(reply)+"\\n");'
    f'sys.version_info<{OLDEST_PYTHON} and [say({{"too_old":sys.version.split()[0]}}),sys.exit()];'
    "stream=sys.stdin.buffer;"
    'head=json.loads(next(line for line in stream if line.startswith(b"smec-request:"))[13:]);'
    'scope={"__name__":"installer"};'
    'eval(compile(head["source"],"installer.py","exec"),scope);'
    'say(scope["main"](head["request"],[stream.read(size) for size in head["sizes"]]))'
)

NEWER_PYTHON = (
    "install Python 3.10 or later outside any home folder, for example with "
    "`uv python install --install-dir /opt/python 3.12` as root, "
    'and give its full path as python = "..." for this board in the testbed file'
)


class BoardSurvey(Record):
    """What the installer found on a board. `root` says how the user who logs in can become root.

    `public` lists the patterns of sensor files that everyone can already read.
    """

    python: str
    python_version: str
    machine: str
    glibc: str | None
    home: str
    root: Literal["already", "sudo", "password", "never"]
    systemd: bool
    public: tuple[str, ...] = ()


@dataclass
class Login:
    """Runs the installer's actions on one board, each in its own SSH session."""

    board: Board
    ssh_config: Path | None = None
    sudo_password: str | None = field(default=None, repr=False)

    @property
    def destination(self) -> str:
        return self.board.ssh or self.board.host or ""

    @cached_property
    def facts(self) -> BoardSurvey:
        # The path is quoted, so no shell expands the tilde; but a login begins in the home folder.
        python = self.board.python
        python = "." + python[1:] if python.startswith("~/") else python
        request = {"action": "survey", "needs_root": self.board.install == "system", "read": [*permissions.READ_MODES]}
        return BoardSurvey.model_validate(self._call([python], request))

    def ask(self, request: dict[str, Any], archives: Sequence[bytes] = ()) -> dict[str, Any]:
        """Runs one of the installer's actions, as root unless the board has a user's install."""
        return self._call([*self._sudo, self.facts.python], request, archives)

    def begin(self, request: dict[str, Any]) -> "subprocess.Popen[bytes]":
        """Starts an action that keeps reading its standard input. Pass the finished process's output to `reply`."""
        command, data = self._message([*self._sudo, self.facts.python], request)
        pipe = subprocess.PIPE
        # Ctrl-C must not cut it off before it has tidied up.
        process = subprocess.Popen(self._command(command), stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True)
        with contextlib.suppress(BrokenPipeError):
            if process.stdin:
                process.stdin.write(data)
                process.stdin.flush()
        return process

    @cached_property
    def _sudo(self) -> list[str]:
        if self.board.install == "user" or self.facts.root == "already":
            return []
        if self.facts.root == "sudo":
            return ["sudo", "-n", "--"]
        otherwise = 'log in as root, or set install = "user" for this board'
        if self.facts.root == "never":
            raise SmecError(f"it has no sudo; {otherwise}")
        if self.sudo_password is None:
            raise SmecError(f"sudo wants a password; add --ask-sudo-password, {otherwise}")
        sudo = ["sudo", "-k", "-S", "-p", "", "--"]
        # Tried alone first: after a wrong password, sudo would take the lines that follow for further tries.
        if self._ssh([*sudo, "true"], f"{self.sudo_password}\n".encode()).returncode:
            each = "where the boards' passwords differ, deploy with --ask-each-sudo-password"
            raise SmecError(f"sudo refused the password, or this user; {each}; or else {otherwise}")
        return sudo

    def _message(
        self, python: list[str], request: dict[str, Any], archives: Sequence[bytes] = ()
    ) -> tuple[list[str], bytes]:
        """The command that runs the installer, and its input."""
        source = files(__package__).joinpath("installer.py").read_text(encoding="utf-8")
        head = json.dumps({"source": source, "request": request, "sizes": [len(archive) for archive in archives]})
        password = f"{self.sudo_password}\n" if "-S" in python else ""  # sudo -S reads it from the input.
        data = b"".join([f"{password}smec-request:{head}\n".encode(), *archives])
        return [*python, "-E", "-S", "-c", BOOTSTRAP], data

    def _call(self, python: list[str], request: dict[str, Any], archives: Sequence[bytes] = ()) -> dict[str, Any]:
        return self.reply(self._ssh(*self._message(python, request, archives)))

    def reply(self, done: "subprocess.CompletedProcess[bytes]") -> dict[str, Any]:
        _, found, text = done.stdout.decode(errors="replace").rpartition(MARK)
        if not found and done.returncode in NOT_FOUND:
            raise SmecError(f"it cannot run {self.board.python!r}; {NEWER_PYTHON}")
        if not found:
            raise SmecError(f"the installer gave no answer: {_last_line(done)}")
        reply: dict[str, Any] = json.loads(text.partition("\n")[0])
        if "too_old" in reply:
            raise SmecError(f"its {self.board.python} is {reply['too_old']}, which is too old; {NEWER_PYTHON}")
        if "error" in reply:
            raise SmecError(reply["error"])
        return reply

    @property
    def _config(self) -> list[str]:
        return ["-F", str(self.ssh_config)] if self.ssh_config else []

    def _command(self, command: list[str]) -> list[str]:
        if not shutil.which("ssh"):
            raise SmecError("this machine has no ssh program; install the OpenSSH client")
        options = [word for option in SSH_OPTIONS for word in ("-o", option)]
        return ["ssh", *self._config, *options, "--", self.destination, shlex.join(command)]

    def _ssh(self, command: list[str], data: bytes) -> "subprocess.CompletedProcess[bytes]":
        try:
            done = subprocess.run(self._command(command), input=data, capture_output=True, timeout=TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise SmecError(f"it did not finish within {TIMEOUT_S:.0f} s") from None
        if done.returncode == SSH_FAILED:
            raise SmecError(f"SSH failed: {_last_line(done)}; {self._ssh_fix(done.stderr)}")
        return done

    def _ssh_fix(self, complaint: bytes) -> str:
        """Advice for a failed login. ssh has one exit status for all failures, so only its text shows the cause."""
        login = shlex.join([*self._config, self.destination])
        if b"Host key verification failed" in complaint:
            return f"run `ssh {login}` once, and check its host key"
        if b"Permission denied" in complaint:
            return f"deployment needs a login by key, so run `ssh-copy-id {login}`, or add your key to ssh-agent"
        return f"check the board's power, cable and address until `ssh {login}` works"


def _last_line(done: "subprocess.CompletedProcess[bytes]") -> str:
    line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return line.rstrip(".") or f"exit status {done.returncode}"
