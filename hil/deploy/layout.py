"""All that a deployment puts on one board, as data: paths, files, the unit and the commands. No I/O.

A system install runs as `smec-agent`, a user with no login, under smec-agent-NAME.service. Its code is in
/opt/smec/NAME, its own secret key and the ground's public key in /etc/smec/NAME, and its staged images and saved clock
settings in /var/lib/smec/NAME. With real clocks, the files that `onboard.drivers.system.permissions` lists are opened
to the group `smec`, through /etc/tmpfiles.d/smec.conf and /etc/udev/rules.d/90-smec.rules. Without systemd it is
started directly, and logs to /var/log/smec.

A user's install keeps everything in ~/.local/share/smec/NAME, is granted nothing, and is started directly. A direct
start does not outlive a reboot or a crash.
"""

import re
import shlex
from pathlib import PurePosixPath

from pydantic import Field

from hil.deploy import bundle
from hil.deploy.shipment import NOTHING, Shipment, text_of
from hil.deploy.ssh import BoardSurvey
from hil.testbed import Board
from onboard.drivers.system import i2c, permissions
from protocol.base.errors import SmecError
from protocol.base.record import Record

USER = "smec-agent"
AGENT = "from onboard.cli import main; main()"
PREPARE = "from onboard.drivers.system.preparation import main; main()"
IMPORTS = "import cpufreq, onboard.cli, onboard.service, onboard.compute.compression, onboard.drivers.boards.hardware"
# Opening a board puts back the clock settings that a killed agent left in its state folder.
RESTORE = (
    "import pathlib, time; from onboard.drivers import open_board; "
    "from onboard.drivers.boards.board import BoardConfig; "
    "open_board(BoardConfig(kind=sys.argv[1]), pathlib.Path(sys.argv[2]), time.monotonic).release()"
)

# Left out on purpose: ProtectKernelTunables would lock the clocks, and PrivateDevices would hide vcgencmd's device.
UNIT = """\
[Unit]
Description=smec-testbed agent {name}
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
{before}ExecStart={command}
User={user}
Group={group}
Restart=always
RestartSec=2
TimeoutStopSec=15
CapabilityBoundingSet=
NoNewPrivileges=yes
PrivateTmp=yes
ProtectHome=read-only
ProtectSystem=full

[Install]
WantedBy=multi-user.target
"""


class File(Record):
    """A file to write on the board. A secret one belongs to the agent's user."""

    path: str
    text: str = Field(repr=False)
    mode: int = 0o644
    secret: bool = False


class AgentUser(Record):
    """The agent's user. `rules` are the files that open the `granted` paths to its group."""

    user: str = USER
    group: str = permissions.GROUP
    other_groups: tuple[str, ...]
    rules: tuple[str, ...] = (permissions.TMPFILES_PATH, permissions.UDEV_PATH)
    granted: tuple[str, ...] = tuple(permissions.FILE_MODES)
    shared_folder: str = permissions.SHARED_FOLDER


class Installation(Record):
    """Everything that the installer needs to know. Without a `unit`, the agent is started directly.

    `trees` are the folders of the code and of the libraries, each named after its content. `prepare` is the command
    that root runs before each start; run without its options, it undoes what they did.
    """

    folder: str
    keys: str
    state: str
    log: str
    lock: str
    python: str
    trees: tuple[str, str]
    files: tuple[File, ...]
    account: AgentUser | None
    unit: str | None
    command: tuple[str, ...]
    prepare: tuple[str, ...]
    grant: tuple[tuple[str, ...], ...]
    import_check: tuple[str, ...]
    restore: tuple[str, ...]


def target_of(facts: BoardSurvey) -> bundle.WheelTarget:
    if facts.glibc is None:
        raise SmecError("a board must run Linux with glibc, as Raspberry Pi OS and JetPack do")
    return bundle.WheelTarget(facts.python_version, facts.machine, facts.glibc)


def lay_out(
    board: Board, facts: BoardSurvey, secret_key: str, ground_key: str, shipment: Shipment = NOTHING
) -> Installation:
    name, is_system = board.name, board.install == "system"
    if is_system:
        folder, keys, state = f"/opt/smec/{name}", f"/etc/smec/{name}", f"/var/lib/smec/{name}"
    else:
        folder = str(PurePosixPath(facts.home, ".local/share/smec", name))
        keys, state = f"{folder}/keys", f"{folder}/state"
    trees = (f"code-{bundle.agent_version()}", bundle.libraries_name(target_of(facts), shipment.requirements))

    def python(program: str) -> tuple[str, ...]:
        """Sees these two folders and the standard library, and none of the board's own packages."""
        path = [f"{folder}/{tree}" for tree in trees]
        return (facts.python, "-I", "-S", "-c", f"import sys; sys.path[:0] = {path!r}; {program}")

    def script(path: str, program: str) -> File:
        return File(path=path, text=f'#!/bin/sh\nexec {shlex.join(python(program))} "$@"\n', mode=0o755)

    plugins = [File(path=f"{folder}/plugins/{source.path.name}", text=text_of(source)) for source in shipment.sources]
    options = (*_options(board, keys, state), *(f"--plugin={file.path}" for file in plugins))
    command = (f"{folder}/smec-agent", "run", *options)
    restore = (f"{folder}/restore-clocks", board.clocks, state)
    preparation = _preparation_options(board)
    prepare = (f"{folder}/prepare", name, *preparation) if is_system else ()
    files = [
        script(command[0], AGENT),
        script(restore[0], RESTORE),
        *plugins,
        *([script(prepare[0], PREPARE)] if prepare else []),
        File(path=f"{keys}/agent.key", text=f"{secret_key}\n", mode=0o600, secret=True),
        File(path=f"{keys}/ground.pub", text=f"{ground_key}\n"),
    ]
    unit = f"/etc/systemd/system/smec-agent-{name}.service" if is_system and facts.systemd else None
    if unit:
        files.append(File(path=unit, text=unit_text(name, command, prepare if preparation else ())))
    needs_permissions, grant = is_system and board.clocks == "hardware", []
    if needs_permissions and unit:
        files.append(File(path=permissions.TMPFILES_PATH, text=permissions.tmpfiles_rules(public=facts.public)))
        files.append(File(path=permissions.UDEV_PATH, text=permissions.udev_rules()))
        grant.append(("systemd-tmpfiles", "--create", permissions.TMPFILES_PATH))
    elif needs_permissions:
        grant.append(("sh", "-c", permissions.shell_commands(public=facts.public)))
    return Installation(
        folder=folder,
        keys=keys,
        state=state,
        log=f"/var/log/smec/{name}.log" if is_system else f"{folder}/agent.log",
        lock="/etc" if is_system else facts.home,
        python=facts.python,
        trees=trees,
        files=tuple(files),
        account=AgentUser(other_groups=permissions.OPTIONAL_GROUPS if needs_permissions else ()) if is_system else None,
        unit=unit,
        command=command,
        prepare=prepare,
        grant=tuple(grant),
        import_check=python(IMPORTS),
        restore=restore,
    )


def _preparation_options(board: Board) -> list[str]:
    chip, _, place = board.meter.partition(":")
    is_bound = board.clocks == "hardware" and chip in i2c.IDENTITIES and re.fullmatch(f"({i2c.PLACE})?", place)
    return [*([f"--sensor={board.meter}"] if is_bound else []), *(["--cycle-counter"] if board.cycle_counter else [])]


def _options(board: Board, keys: str, state: str) -> list[str]:
    uses_ipv6 = any(":" in (host or "") for host in (board.host, board.data_host))
    options = {
        "key": f"{keys}/agent.key",
        "ground-key": f"{keys}/ground.pub",
        "state": state,
        "bind": board.bind or ("::" if uses_ipv6 else "0.0.0.0"),
        "control-port": board.control_port,
        "data-port": board.data_port,
        "board": board.clocks,
        "meter": board.meter,
        "shunt-ohms": board.shunt_ohms,
    }
    return [f"--{name}={value}" for name, value in options.items() if value is not None]


def unit_text(name: str, command: tuple[str, ...], prepare: tuple[str, ...] = ()) -> str:
    """The systemd unit. Only percent signs, as in an IPv6 zone, need escaping: the testbed file bars the rest."""
    line = " ".join(command).replace("%", "%%")
    # As root, outside the sandbox. If it fails the agent still starts, so that it can be asked what is wrong.
    before = f"ExecStartPre=-+{' '.join(prepare)}\n" if prepare else ""
    return UNIT.format(name=name, before=before, command=line, user=USER, group=permissions.GROUP)
