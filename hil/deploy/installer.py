"""The part of a deployment that runs on the board, sent afresh over SSH for each request.

It needs only the standard library: no pip, no venv and no package index. The ground decides every path and every
file's text (see layout.py), and sends them as data on standard input, so none of it passes through a shell.
"""

import contextlib
import fcntl
import glob
import grp
import hashlib
import io
import json
import os
import platform
import pwd
import shutil
import signal
import stat
import struct
import subprocess
import sys
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Data = dict[str, Any]

STOP_S = 15.0
LOG_BYTES = 2**20
SEAL = ".sealed"
FAULT_SIGNALS = {"freeze": signal.SIGSTOP, "thaw": signal.SIGCONT, "kill": signal.SIGKILL}
SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Failure(Exception):
    """An action failed. The text is shown to the user unchanged."""


def run(*command: str, **options: Any) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", **options)
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise Failure(f"{Path(command[0]).name} failed: {cause}")
    return str(done.stdout)


def succeeds(*command: str, **options: Any) -> bool:
    try:
        run(*command, **options)
    except (Failure, OSError):
        return False
    return True


def matches(patterns: Iterable[str]) -> dict[str, os.stat_result]:
    return {path: Path(path).stat() for pattern in patterns for path in glob.glob(pattern)}  # noqa: PTH207


def is_public(pattern: str) -> bool:
    found = matches([pattern]).values()
    return bool(found) and all(each.st_mode & stat.S_IROTH for each in found)


def survey(request: Data, _: list[bytes]) -> Data:
    """Describes the board. It runs as the user who logs in, and changes nothing."""
    machine = platform.machine()
    if struct.calcsize("P") == 4:  # A 32-bit Raspberry Pi OS may boot a 64-bit kernel.
        machine = {"aarch64": "armv7l", "armv8l": "armv7l", "x86_64": "i686"}.get(machine, machine)
    if os.geteuid() == 0:
        root = "already"
    elif not request["needs_root"] or not shutil.which("sudo"):
        root = "never"
    else:
        root = "sudo" if succeeds("sudo", "-k", "-n", "true") else "password"
    library, glibc = platform.libc_ver()
    return {
        "python": sys.executable,
        "python_version": "{}.{}".format(*sys.version_info),
        "machine": machine,
        "glibc": glibc if library == "glibc" and sys.platform == "linux" else None,
        "home": str(Path.home()),
        "root": root,
        "systemd": Path("/run/systemd/system").is_dir(),
        "public": list(filter(is_public, request["read"])),
    }


def digest(path: str) -> str | None:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except FileNotFoundError:
        return None


def as_agent(layout: Data) -> Data:
    """Options that make a child process the agent's user's, with nothing of root's environment."""
    if not (account := layout["account"]):
        return {"cwd": "/"}
    user = pwd.getpwnam(account["user"])
    groups = os.getgrouplist(user.pw_name, user.pw_gid)
    return {"cwd": "/", "user": user.pw_uid, "group": user.pw_gid, "extra_groups": groups, "env": {"PATH": SYSTEM_PATH}}


class Systemd:
    def __init__(self, layout: Data) -> None:
        self._unit = Path(layout["unit"])

    def is_running(self) -> bool:
        return succeeds("systemctl", "is-active", "--quiet", self._unit.name)

    def enrol(self) -> None:
        run("systemctl", "--no-reload", "enable", self._unit.name)
        run("systemctl", "daemon-reload")

    def pid(self) -> int | None:
        return int(run("systemctl", "show", "--property=MainPID", "--value", self._unit.name) or 0) or None

    def start(self) -> None:
        run("systemctl", "restart", self._unit.name)

    def stop(self) -> None:
        if self._unit.exists():
            run("systemctl", "stop", self._unit.name)

    def forget(self) -> None:
        if self._unit.exists():
            run("systemctl", "--no-reload", "disable", self._unit.name)
            self._unit.unlink()
            run("systemctl", "daemon-reload")

    def log(self, lines: int, own: bool) -> str:
        """The last lines of the agent's log. `own` leaves out systemd's messages about the agent."""
        match = f"_SYSTEMD_UNIT={self._unit.name}" if own else f"--unit={self._unit.name}"
        return run("journalctl", "--no-pager", "--quiet", "--output=cat", f"--lines={lines}", match)


class Direct:
    """The agent as a plain background process, which nothing starts again after a crash or a reboot."""

    def __init__(self, layout: Data) -> None:
        self._layout, self._log = layout, Path(layout["log"])
        self._record = Path(layout["folder"], "process")

    @staticmethod
    def _identity(pid: int) -> str | None:
        """Names a live process by its id, start time and boot, since an id alone may have been reused."""
        try:
            fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        except (FileNotFoundError, ProcessLookupError):
            return None
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return None if fields[0] == "Z" else f"{pid} {fields[19]} {boot}"

    def pid(self) -> int | None:
        recorded = self._record.read_text() if self._record.exists() else ""
        pid = int(recorded.partition(" ")[0] or 0)
        return pid if self._identity(pid) == recorded else None

    def is_running(self) -> bool:
        return self.pid() is not None

    def enrol(self) -> None:
        """Does nothing: without systemd, the agent is not started at boot."""

    def start(self) -> None:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("ab") as log:
            process = subprocess.Popen(
                self._layout["command"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **as_agent(self._layout),
            )
        self._record.write_text(self._identity(process.pid) or "")

    def stop(self) -> None:
        for number in (signal.SIGTERM, signal.SIGKILL):
            if pid := self.pid():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
                    os.kill(pid, signal.SIGCONT)  # A frozen agent must wake to restore its clocks.
            deadline_s = time.monotonic() + STOP_S
            while self.is_running() and time.monotonic() < deadline_s:
                time.sleep(0.02)

    def forget(self) -> None:
        self._log.unlink(missing_ok=True)

    def log(self, lines: int, own: bool) -> str:
        if not self._log.exists():
            return ""
        with self._log.open("rb") as file:
            file.seek(max(self._log.stat().st_size - LOG_BYTES, 0))
            return "\n".join(file.read().decode(errors="replace").splitlines()[-lines:])


def service_of(layout: Data) -> Systemd | Direct:
    return Systemd(layout) if layout["unit"] else Direct(layout)


def signal_agent(pid: int | None, number: signal.Signals) -> None:
    """Signals the agent and its workers, which are in the agent's process group."""
    with contextlib.suppress(ProcessLookupError):
        if pid:
            os.killpg(pid, number)


def add_account(account: Data) -> Iterator[str]:
    groups = {group.gr_name for group in grp.getgrall()}
    if account["group"] not in groups:
        run("groupadd", "--system", account["group"])
    if not succeeds("id", account["user"]):
        options = ["--system", "--no-create-home", "--home-dir=/nonexistent", "--shell=/usr/sbin/nologin"]
        run("useradd", *options, "--gid", account["group"], account["user"])
        yield f"added the user {account['user']}"
    for name in groups.intersection(account["other_groups"]):
        if account["user"] not in grp.getgrnam(name).gr_mem:
            run("usermod", "--append", "--groups", name, account["user"])
            yield f"added {account['user']} to the group {name}"


def hand_over(path: Path, layout: Data) -> None:
    if account := layout["account"]:
        shutil.chown(path, account["user"], account["group"])


def write(files: list[Data], layout: Data) -> Iterator[str]:
    """Writes the files that differ, each in one step. A secret is at no moment readable by others."""
    for file in files:
        path, data = Path(file["path"]), file["text"].encode()
        is_new = digest(file["path"]) != hashlib.sha256(data).hexdigest()
        if is_new:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.part")
            draft.unlink(missing_ok=True)
            with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, file["mode"]), "wb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())  # Boards are often switched off at the wall.
            draft.replace(path)
        path.chmod(file["mode"])
        if file["secret"]:
            hand_over(path, layout)
        if is_new:
            yield f"wrote {path}"


def unpack(folder: Path, archives: list[bytes]) -> None:
    draft = folder.with_name(f"{folder.name}.part")
    shutil.rmtree(draft, ignore_errors=True)
    try:
        for archive in archives:
            zipfile.ZipFile(io.BytesIO(archive)).extractall(draft)
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def contents(tree: Path) -> list[str]:
    paths = (f"{folder}/{name}" for folder, _, names in os.walk(tree) for name in names if name != SEAL)
    return [path.removeprefix(f"{tree}/") for path in paths]


def checksums(tree: Path) -> dict[str, int]:
    return {name: zlib.crc32((tree / name).read_bytes()) for name in contents(tree)}


def seal(tree: Path) -> None:
    (tree / SEAL).write_text(json.dumps(checksums(tree)))


def sealed(tree: Path) -> dict[str, int] | None:
    try:
        return dict(json.loads((tree / SEAL).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def is_whole(tree: Path) -> bool:
    """Whether a folder's files match their recorded checksums. A power cut can leave a file without its content."""
    listed = sealed(tree)
    return listed is not None and listed.items() <= checksums(tree).items()


def prove(layout: Data) -> None:
    """Checks that the agent imports, and records the checksums of its folders.

    The import also leaves bytecode, which the agent's own user could not write.
    """
    trees = [Path(layout["folder"], name) for name in layout["trees"]]
    for tree in trees:
        if (listed := sealed(tree)) is not None:
            for name in set(contents(tree)) - listed.keys():  # Later bytecode, for which nothing vouches.
                (tree / name).unlink()
    run(*layout["import_check"])
    for tree in trees:
        if (sealed(tree) or {}).keys() != set(contents(tree)):
            seal(tree)


def grant(layout: Data) -> Iterator[str]:
    def rights() -> set[tuple[str, int, int]]:
        found = matches(layout["account"]["granted"]) if layout["grant"] else {}
        return {(path, each.st_gid, each.st_mode) for path, each in found.items()}

    before = rights()
    for command in layout["grant"]:
        run(*command)
    if opened := rights() - before:
        yield f"opened {len(opened)} of the kernel's files to the group {layout['account']['group']}"


def fingerprint(layout: Data) -> str:
    """A digest of the command and the files that the agent reads as it starts."""
    parts = [*layout["command"], *(digest(file["path"]) for file in layout["files"])]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def is_current(layout: Data) -> bool:
    """Whether the agent was last started from the files that are there now."""
    record = Path(layout["folder"], "started")
    return record.exists() and record.read_text() == fingerprint(layout)


def restart(layout: Data) -> str:
    service = service_of(layout)
    service.stop()
    service.enrol()
    service.start()
    Path(layout["folder"], "started").write_text(fingerprint(layout))
    return "started the agent"


def install(request: Data, archives: list[bytes]) -> Data:
    """Installs and starts the agent. A running agent is left alone until the new code has been imported once."""
    layout = request["layout"]
    folder, state = Path(layout["folder"]), Path(layout["state"])
    changes = list(add_account(layout["account"])) if layout["account"] else []
    if not succeeds(layout["python"], "-I", "-S", "-c", "", **as_agent(layout)):
        raise Failure(
            f"the agent's user cannot run {layout['python']}; install that Python outside any private folder, "
            'or set install = "user" for this board'
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, positions in request["unpack"].items():
        if not is_whole(folder / name):
            unpack(folder / name, [archives[position] for position in positions])
            changes.append(f"unpacked {folder / name}")
    if changes or not is_current(layout):
        prove(layout)
    state.mkdir(parents=True, exist_ok=True)
    hand_over(state, layout)
    changes += write(layout["files"], layout)
    prepared = run(*layout["prepare"]).splitlines() if layout["prepare"] else []
    prepared += grant(layout)
    if changes or not is_current(layout) or not service_of(layout).is_running():
        prepared.append(restart(layout))
    signal_agent(service_of(layout).pid(), signal.SIGCONT)
    for old in (*folder.glob("code-*"), *folder.glob("libraries-*")):
        if old.name not in layout["trees"]:
            shutil.rmtree(old)
    if changes and layout["unit"]:
        os.sync()  # It must start at the next boot, even if that follows a pulled plug.
    return {"changes": changes + prepared}


def rekey(request: Data, _: list[bytes]) -> Data:
    layout = request["layout"]
    if not Path(layout["keys"]).exists():
        return {"changes": [], "restarted": False}
    changes = list(
        write([file for file in layout["files"] if str(Path(file["path"]).parent) == layout["keys"]], layout)
    )
    if is_running := service_of(layout).is_running():
        changes.append(restart(layout))
    return {"changes": changes, "restarted": is_running}


def status(request: Data, _: list[bytes]) -> Data:
    layout = request["layout"]
    return {
        "installed": Path(layout["command"][0]).exists(),
        "running": service_of(layout).is_running(),
        "current": is_current(layout),
        "digests": {file["path"]: digest(file["path"]) for file in layout["files"]},
        "trees": [name for name in layout["trees"] if is_whole(Path(layout["folder"], name))],
    }


def logs(request: Data, _: list[bytes]) -> Data:
    service = service_of(request["layout"])
    return {"running": service.is_running(), "log": service.log(request["lines"], request["own"])}


def strike(request: Data, _: list[bytes]) -> Data:
    """Kills, restarts, freezes or thaws the agent, as each line of input says. It is always left running at the end.

    Empty lines show that the ground is still there. A restarted agent restores the clocks that the killed one had
    changed.
    """
    service, done, is_down, cut_short = service_of(request["layout"]), 0, False, False
    if not (pid := service.pid()):
        raise Failure("no deployed agent runs there; run smec deploy")
    endings = (signal.SIGALRM, signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
    try:
        for number in endings:
            signal.signal(number, signal.default_int_handler)
        print(f"\n{request['greeting']}", flush=True)
        for order in orders(request["patience_s"]):
            is_down = True
            if order == "restart":
                pid = service.pid() or revive(service)
            else:
                signal_agent(pid, FAULT_SIGNALS[order])
            if order == "kill":
                service.stop()  # Or systemd would start it again at once.
                pid = None
            done, is_down = done + 1, order == "freeze" or pid is None
    except KeyboardInterrupt:
        cut_short = True
    finally:
        for number in endings:
            signal.signal(number, lambda *_: None)  # SIG_IGN would pass to the agent.
        if is_down:
            service.stop()
            revive(service)
    return {"done": done, "cut_short": cut_short}


def revive(service: Systemd | Direct) -> int | None:
    service.start()
    return service.pid()


def orders(patience_s: float) -> Iterator[str]:
    while True:
        signal.setitimer(signal.ITIMER_REAL, patience_s)
        line = sys.stdin.buffer.readline()
        signal.setitimer(signal.ITIMER_REAL, 0)
        if not line:
            return
        yield from line.decode().split()


def stop(request: Data, _: list[bytes]) -> Data:
    service = service_of(request["layout"])
    was_running = service.is_running()
    service.stop()
    return {"changes": ["stopped the agent"] if was_running else []}


def remove(request: Data, _: list[bytes]) -> Data:
    """Removes one agent. The account and rules that a host's agents share are removed with the last of them."""
    layout = request["layout"]
    changes = stop(request, [])["changes"]
    if Path(layout["command"][0]).exists() and Path(layout["state"]).exists():
        succeeds(*layout["restore"], **as_agent(layout))
    if layout["prepare"]:
        with contextlib.suppress(Failure, OSError):
            changes += run(*layout["prepare"][:2]).splitlines()
    service_of(layout).forget()
    for path in (Path(layout[name]) for name in ("keys", "state", "folder")):
        if path.exists():
            shutil.rmtree(path)
            changes.append(f"removed {path}")
    for name in ("keys", "state", "log", "folder"):
        with contextlib.suppress(OSError):
            Path(layout[name]).parent.rmdir()
    if layout["account"] and not Path(layout["folder"]).parent.exists():
        changes += remove_account(layout["account"])
    return {"changes": changes}


def remove_account(account: Data) -> Iterator[str]:
    if succeeds("id", account["user"]):
        run("userdel", account["user"])
        yield f"removed the user {account['user']}"
    group = next((group for group in grp.getgrall() if group.gr_name == account["group"]), None)
    if group and (group.gr_mem or any(user.pw_gid == group.gr_gid for user in pwd.getpwall())):
        return  # Someone else has joined it, and counts on its permissions.
    for path in account["rules"]:
        Path(path).unlink(missing_ok=True)
    shutil.rmtree(account["shared_folder"], ignore_errors=True)
    if group:
        for path, found in matches(account["granted"]).items():
            if found.st_gid == group.gr_gid:  # Or the next group to get this number would inherit them.
                os.chown(path, -1, 0)
        run("groupdel", group.gr_name)


ACTIONS = {action.__name__: action for action in (survey, install, rekey, status, logs, strike, stop, remove)}


def main(request: Data, archives: list[bytes]) -> Data:
    os.umask(0o022)
    os.environ["PATH"] = f"{os.environ.get('PATH', '')}:{SYSTEM_PATH}".lstrip(":")
    try:
        if request["action"] in ("install", "rekey", "stop", "remove"):
            # Agents that share a host take turns. Locking a folder that always exists leaves no file behind.
            fcntl.flock(os.open(request["layout"]["lock"], os.O_RDONLY), fcntl.LOCK_EX)
        return ACTIONS[request["action"]](request, archives)
    except (Failure, OSError, zipfile.BadZipFile) as error:
        return {"error": str(error)}
