"""`smec keys`."""

import typer

from hil.commands.deploy import (
    TESTBED,
    EachPasswordOption,
    OnlyOption,
    PasswordOption,
    RequiredTestbedOption,
    open_fleet,
    report,
)
from hil.output import console


def register(app: typer.Typer) -> None:
    @app.command(epilog="Example: smec keys --testbed testbed.toml")
    def keys(
        testbed: RequiredTestbedOption = TESTBED,
        only: OnlyOption = None,
        ask_sudo_password: PasswordOption = False,
        ask_each_sudo_password: EachPasswordOption = False,
        as_json: console.JsonOption = False,
    ) -> None:
        """Replace the bench's keys, and restart the agents.

        With --only, the ground's own key is kept. A board that cannot be reached trusts the old keys until the next
        deploy.
        """
        from hil.deploy.fleet import BoardDeployment
        from hil.deploy.keys import replace_keys
        from hil.testbed import GROUND_NAME

        fleet = open_fleet(testbed, only, ask_sudo_password, ask_each_sudo_password)
        names = [*([] if only else [GROUND_NAME]), *(board.name for board in fleet.boards)]
        replace_keys(fleet.testbed, names)
        console.notice(f"Made new keys for {', '.join(names)} in {fleet.testbed.keys}.")
        report(fleet.each(BoardDeployment.rekey), as_json)
