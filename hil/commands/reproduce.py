"""`smec reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.output import console
from hil.output.outfolder import claim_folder


def register(app: typer.Typer) -> None:
    app.command()(reproduce)


def reproduce(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write.")] = Path(
        "reproduction"
    ),
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many processes to use. Default: one for each core.")
    ] = None,
    as_json: console.JsonOption = False,
) -> None:
    """Redraw the paper's figures, and print its numbers beside ours.

    Example: smec reproduce --out figures
    """
    from hil.output import plotting
    from hil.studies import batch
    from hil.studies.paper import cases, claims, figures, wording
    from hil.tables.writer import write_csv

    names = [f"{result.name}.{extension}" for result in figures.RESULTS for extension in ("csv", "png", "pdf")]
    names.append("claims.csv")
    claim_folder(out, names)
    wanted = cases.all_cases()
    outcomes = dict(zip(wanted, batch.in_parallel(cases.solve, wanted, jobs), strict=True))
    judged = claims.judge(outcomes)
    rows = [wording.claim_row(claim) for claim in judged]
    write_csv(out / "claims.csv", rows)
    for result in figures.RESULTS:
        table = result.table(outcomes)
        write_csv(out / f"{result.name}.csv", table)
        plotting.save(result.draw(table), out / result.name)
    console.notice(f"Wrote Figures 3 to 7, each with its table, and claims.csv to {out}")
    if as_json:
        console.print_json(
            {"claims": rows, "tally": claims.tally(judged), "files": [str(out / name) for name in names]}
        )
    else:
        print(wording.describe(judged))
