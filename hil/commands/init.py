"""`smec init`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.output import console


def register(app: typer.Typer) -> None:
    @app.command(epilog="Example: smec init bench --host pi@pi-a.local --host pi@pi-b.local")
    def init(
        folder: Annotated[Path, typer.Argument(help="The folder to write them in.")] = Path(),
        hosts: Annotated[
            list[str] | None,
            typer.Option("--host", metavar="[USER@]HOST", help="A board's login. Repeat it for each, in ring order."),
        ] = None,
        kinds: Annotated[
            list[str] | None,
            typer.Option(
                "--kind",
                metavar="KIND",
                help="Fit the scenario's clocks to pi4, pi5, jetson-nano, orin-nano or agx-orin. Repeatable. "
                "By default they suit a Pi 3B+, a Pi 4 and any Jetson.",
            ),
        ] = None,
        as_json: console.JsonOption = False,
    ) -> None:
        """Write a testbed file, a scenario and keys for a new bench.

        It overwrites nothing and connects to nothing.
        """
        from hil.deploy.scaffold import start_bench

        testbed, scenario, keys = start_bench(folder, hosts or [], kinds or [])
        if as_json:
            console.print_json({"testbed": str(testbed), "scenario": str(scenario), "keys": str(keys)})
        else:
            print(f"Wrote {testbed}, {scenario} and {keys}.")
        first = "" if hosts else f"list your boards in {testbed.name}, then "
        console.notice(f"Next, in that folder: {first}run smec deploy, smec doctor and")
        console.notice(f"  smec run {scenario.name} --testbed {testbed.name} --out runs/first")
