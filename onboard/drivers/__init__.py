"""Clocks, power meters and cycle counters. Drivers know nothing of plans or sockets.

Each is imported only where it is used, so that paced agents and workers' processes start sooner.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from onboard.drivers.boards.board import BoardConfig, BoardDriver


def board_for(config: "BoardConfig", state_dir: Path | None, now: Callable[[], float]) -> "BoardDriver":
    """The driver for a board. A root with a virtual board's folder is always virtual, and so never called measured."""
    from onboard.drivers.boards.board import VIRTUAL_FOLDER

    if config.kind == "paced":
        from onboard.drivers.boards.paced import PacedBoard

        return PacedBoard(config.root)
    if config.kind == "virtual" or (config.root / VIRTUAL_FOLDER).exists():
        from onboard.drivers.boards.virtual import VirtualBoard

        return VirtualBoard(config, state_dir, now)
    from onboard.drivers.boards.hardware import SysfsBoard

    return SysfsBoard(config, state_dir, now)


def open_board(config: "BoardConfig", state_dir: Path, now: Callable[[], float]) -> "BoardDriver":
    """As `board_for`, and restores any clock settings that a killed agent left in `state_dir`.

    `now` gives the time of each reading.
    """
    board = board_for(config, state_dir, now)
    board.recover()
    return board
