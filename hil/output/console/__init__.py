"""What every command prints: results on stdout, and everything else on stderr."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in isl.eta=0.1. Repeatable."),
]
TestbedOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The file that lists your boards. Without it, this machine plays the ring."),
]
ImagesOption = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help="An image, folder or archive to capture. Default: synthetic terrain."),
]
ProfileOption = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Use the costs that smec calibrate measured. Repeat it to join profiles."),
]
BoardOption = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="Use virtual boards: pi4, pi4-orbit, pi5, jetson-nano, orin-nano or agx-orin."),
]
PluginOption = Annotated[
    list[Path] | None,
    typer.Option("--plugin", metavar="FILE.py", help="Load your own codec, screening step or meter. Repeatable."),
]
SimulateOption = Annotated[
    bool,
    typer.Option("--simulate", help="Fly on a simulated clock, with costs from the profile or the paper's models."),
]
SeedOption = Annotated[
    int, typer.Option(metavar="N", help="The seed for lost chunks and for the times of simulated jobs.")
]
TimeScaleOption = Annotated[
    float | None,
    typer.Option(metavar="S", help="Bench seconds for one second of the mission. Default: found by a rehearsal."),
]
IdleOption = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="How long to read idle power before and after a run.")
]
PerFrameOption = Annotated[bool, typer.Option("--per-frame", help="Plan each frame on its own.")]
DecimalOption = Annotated[str | None, typer.Option(metavar=".|,", help="The decimal mark, if the table leaves doubt.")]

verbosity = 0  # -1 with --quiet, 1 with --verbose.
printed_json = False


def notice(text: str) -> None:
    """Something that the user should know; silent with --quiet."""
    if verbosity >= 0:
        print(text, file=sys.stderr, flush=True)


def detail(text: str) -> None:
    """Shown only with --verbose."""
    if verbosity > 0:
        print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    """A reason to distrust a result; always shown."""
    print(f"warning: {text}", file=sys.stderr, flush=True)


def print_json(result: dict[str, Any]) -> None:
    global printed_json
    print(json.dumps(result, indent=2, allow_nan=False))
    printed_json = True


def conclude(lines: Iterable[str], result: dict[str, Any], warnings: Iterable[str], as_json: bool) -> None:
    """A result in words, which move to stderr to make way for its JSON. Warnings come last, where they are seen."""
    if as_json:
        notice("\n".join(lines))
        print_json(result)
    else:
        print("\n".join(lines), flush=True)
    for warning in warnings:
        warn(warning)
