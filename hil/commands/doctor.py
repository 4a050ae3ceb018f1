"""`smec doctor`."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from hil.commands.deploy import TESTBED, RequiredTestbedOption
from hil.output import console
from protocol.base.errors import InputError


def _ring_size(scenario: Path) -> int:
    from ground.mission import satellites_of
    from ground.scenario import load_scenario

    return satellites_of(load_scenario(scenario))


def register(app: typer.Typer) -> None:
    @app.command(epilog="Example: smec doctor scenario.toml --testbed testbed.toml")
    def doctor(
        scenario: Annotated[
            Path | None,
            typer.Argument(
                help="The scenario that gives the size of the ring. Default: scenario.toml beside the testbed file, or "
                "else the smallest ring that holds the boards."
            ),
        ] = None,
        testbed: RequiredTestbedOption = TESTBED,
        plugins: console.PluginOption = None,
        as_json: console.JsonOption = False,
    ) -> None:
        """Check each board and link, and say how to mend what fails."""
        from hil.doctor import examine
        from hil.testbed import load_testbed

        bench = load_testbed(testbed)
        bench = bench.model_copy(update={"plugins": (*bench.plugins, *(plugins or ()))})
        if not bench.board:
            raise InputError(f"{testbed}: there is no board to check; add a [[board]] table for each of yours")
        if scenario is None and (beside := testbed.with_name("scenario.toml")).exists():
            scenario = beside
        satellites = _ring_size(scenario) if scenario else max(board.satellite for board in bench.board) + 1
        console.notice(f"Checking a ring of {satellites}{f', as in {scenario}' if scenario else ''}.")
        out, findings = sys.stderr if as_json else sys.stdout, []
        for finding in examine(bench, satellites):
            findings.append(finding)
            if finding.status != "ok" or console.verbosity >= 0:
                print(f"{finding.status:8}{finding.subject}: {finding.check}: {finding.text}", file=out, flush=True)
            if finding.fix:
                print(f"{'':8}fix: {finding.fix}", file=out, flush=True)
        counts = Counter(finding.status for finding in findings)
        print(", ".join(f"{status}: {count}" for status, count in counts.items()), file=out)
        if as_json:
            checks = [finding._asdict() for finding in findings]
            console.print_json({"ok": not counts["failed"], "satellites": satellites, "checks": checks})
        if counts["failed"]:
            raise typer.Exit(1)
