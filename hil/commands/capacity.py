"""`smec capacity`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.output import console


def register(app: typer.Typer) -> None:
    app.command()(capacity)


def capacity(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")],
    plugins: console.PluginOption = None,
    overrides: console.SetOption = None,
    as_json: console.JsonOption = False,
) -> None:
    """Find how many images each strategy can handle in one frame.

    The scenario's own frames are ignored. The destination and the downlink's rate are those of its first slot.

    Example: smec capacity scenario.toml --set ring.destination=5
    """
    from ground import planning
    from ground.mission import lay_out_first_slot
    from ground.scenario import load_scenario
    from hil.bench.plugins import load_plugins
    from protocol.base.limits import MAX_FRAME_WIDTH

    load_plugins(plugins)
    loaded = load_scenario(scenario, overrides or ())
    for text in lay_out_first_slot(loaded).notices:
        console.notice(f"note: {text}")
    widest = planning.capacity(loaded)
    if MAX_FRAME_WIDTH in widest.values():
        console.notice(f"note: {MAX_FRAME_WIDTH} is the limit on a frame's width; the ring may carry more")
    if as_json:
        console.print_json(widest)
        return
    print("Strategy      Widest frame (images, modelled)")
    for strategy, width in widest.items():
        print(f"{strategy:<12}  {width}")
