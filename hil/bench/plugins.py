"""Loads the plug-in files that a user gives: on the command line, in a testbed file or from Python."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from hil.testbed import Testbed, load_testbed
from protocol.base import plugins
from protocol.base.errors import InputError
from protocol.messages.control import Description


def load_plugins(files: Iterable[Path] | None, testbed: Path | None = None) -> None:
    """Makes the plug-ins available to this process, and to the local agents and parallel workers that it starts.

    The testbed's files run only when they are needed, since a meter may import what only its board has.
    """
    given = plugins.read_all(files or ())
    listed = load_testbed(testbed).plugins if testbed else ()
    plugins.offer(plugins.read_all([*(source.path for source in given), *listed]))
    for source in given:
        plugins.module_of(source)


def check_meter_files(testbed: Testbed, descriptions: Sequence[Description]) -> None:
    """No plan names a board's meter, so the ground itself refuses a stale copy of its file."""
    for board in testbed.remote:
        source = plugins.source_of(board.meter)
        if source and descriptions[board.satellite].plugins.get(source.module) != source.digest:
            raise InputError(f"board {board.name} does not have this machine's {source.path.name}; run smec deploy")
