"""`smec deploy`, and what the other commands for a bench share with it."""

import getpass
import sys
from collections.abc import Iterable
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.output import console
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from hil.deploy.fleet import DeployOutcome, Fleet
    from hil.testbed import Board

TESTBED = Path("testbed.toml")
RequiredTestbedOption = Annotated[
    Path, typer.Option("--testbed", metavar="FILE", help="The file that lists your boards.")
]
OnlyOption = Annotated[
    list[str] | None, typer.Option("--only", metavar="NAME", help="Act on this board only. Repeatable.")
]
PasswordOption = Annotated[
    bool, typer.Option("--ask-sudo-password", help="Ask for the boards' sudo password, or read it from a pipe.")
]
EachPasswordOption = Annotated[
    bool,
    typer.Option("--ask-each-sudo-password", help="Ask for each board's own sudo password, in the file's order."),
]


class DeployAction(str, Enum):
    INSTALL = "install"
    STATUS = "status"
    LOGS = "logs"
    STOP = "stop"
    REMOVE = "remove"


def ask_password(whose: str) -> str:
    if sys.stdin.isatty():
        return getpass.getpass(f"sudo password for {whose}: ")
    return sys.stdin.readline().rstrip("\r\n")


def ask_passwords(boards: Iterable["Board"], for_all: bool, for_each: bool) -> dict[str, str]:
    """Asks for sudo passwords, and returns them by board name. A board with install = "user" needs none."""
    names = [board.name for board in boards if board.install == "system"]
    if for_each:
        return {name: ask_password(name) for name in names}
    return dict.fromkeys(names, ask_password("the boards")) if for_all else {}


def open_fleet(
    path: Path, only: list[str] | None, ask_for_all: bool, ask_for_each: bool, plugins: Iterable[Path] = ()
) -> "Fleet":
    from hil.deploy.fleet import Fleet
    from hil.deploy.shipment import shipment_of
    from hil.testbed import load_testbed

    testbed = load_testbed(path)
    testbed = testbed.model_copy(update={"plugins": (*testbed.plugins, *plugins)})
    shipment_of(testbed)  # A bad file is refused before any board is touched.
    names = [board.name for board in testbed.remote]
    if not names:
        raise InputError(f"{path}: no board has a host; add a [[board]] table for each of yours")
    if unknown := [name for name in only or () if name not in names]:
        raise InputError(f"{path}: no board with a host is named {unknown[0]!r}; there are {', '.join(names)}")
    if testbed.ssh_config and not testbed.ssh_config.exists():
        raise InputError(f"{path}: ssh_config: {testbed.ssh_config} does not exist")
    boards = [board for board in testbed.remote if not only or board.name in only]
    return Fleet(testbed, boards, ask_passwords(boards, ask_for_all, ask_for_each))


def report(outcomes: Iterable["DeployOutcome"], as_json: bool) -> None:
    """Prints each board's outcome as it comes, and exits with 1 if any is bad."""
    from hil.deploy.fleet import DeployState

    rows = []
    for outcome in outcomes:
        board, state, details = outcome.board, outcome.state.value, outcome.details
        rows.append(
            {"name": board.name, "satellite": board.satellite, "ok": outcome.ok, "state": state, "details": details}
        )
        lines = [f"satellite {board.satellite} ({board.name}): {state}", *(f"  {line}" for line in details)]
        print(
            "\n".join(lines),
            file=sys.stderr if as_json or outcome.state is DeployState.FAILED else sys.stdout,
            flush=True,
        )
    ok = all(row["ok"] for row in rows)
    if as_json:
        console.print_json({"ok": ok, "boards": rows})
    if not ok:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    @app.command(epilog="Example: smec deploy --dry-run; smec deploy; smec deploy logs --only pi-a")
    def deploy(
        action: Annotated[
            DeployAction, typer.Argument(metavar="install|status|logs|stop|remove", help="What to do on each board.")
        ] = DeployAction.INSTALL,
        testbed: RequiredTestbedOption = TESTBED,
        only: OnlyOption = None,
        dry_run: Annotated[
            bool, typer.Option("--dry-run", help="Show what an install would do, and connect to nothing.")
        ] = False,
        wheels: Annotated[
            Path | None,
            typer.Option(metavar="DIR", help="The folder of wheels for the boards. Missing ones are downloaded."),
        ] = None,
        plugins: Annotated[
            list[Path] | None,
            typer.Option("--plugin", metavar="FILE.py", help="Also install this plug-in. Repeatable."),
        ] = None,
        lines: Annotated[int, typer.Option(min=1, metavar="N", help="How many lines of each log to show.")] = 40,
        ask_sudo_password: PasswordOption = False,
        ask_each_sudo_password: EachPasswordOption = False,
        as_json: console.JsonOption = False,
    ) -> None:
        """Install and start the agent on each board, over SSH.

        It changes only what differs, so it is safe to repeat. The other actions show each agent's status or log, stop
        the agents, or remove all that was installed.
        """
        from hil.deploy.bundle import default_wheel_folder
        from hil.deploy.fleet import BoardDeployment
        from hil.deploy.keys import add_missing_keys

        if dry_run and action != DeployAction.INSTALL:
            raise InputError(f"--dry-run goes with install, not with {action.value}")
        fleet = open_fleet(
            testbed, only, ask_sudo_password and not dry_run, ask_each_sudo_password and not dry_run, plugins or ()
        )
        if action == DeployAction.INSTALL and not dry_run:
            if new := add_missing_keys(fleet.testbed, [board.name for board in fleet.boards]):
                console.notice(f"Made keys for {', '.join(new)} in {fleet.testbed.keys}.")
            console.notice(f"Deploying to {', '.join(board.name for board in fleet.boards)}.")
        actions = {
            DeployAction.INSTALL: BoardDeployment.preview
            if dry_run
            else lambda site: site.install(wheels or default_wheel_folder()),
            DeployAction.STATUS: BoardDeployment.status,
            DeployAction.LOGS: lambda site: site.logs(lines),
            DeployAction.STOP: BoardDeployment.stop,
            DeployAction.REMOVE: BoardDeployment.remove,
        }
        report(fleet.each(actions[action]), as_json)
