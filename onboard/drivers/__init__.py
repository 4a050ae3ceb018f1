"""Clocks, power meters and cycle counters. Drivers know nothing of plans or sockets."""

from collections.abc import Callable
from pathlib import Path

from onboard.drivers.board import Board, BoardConfig
from onboard.drivers.paced import PacedBoard


def open_board(config: BoardConfig, state_dir: Path, now: Callable[[], float]) -> Board:
    """Also restores any clock settings that a killed agent left in `state_dir`. `now` stamps the readings."""
    if config.kind == "paced":
        return PacedBoard(config.root)
    from onboard.drivers.hardware import SysfsBoard  # A ring of paced agents starts sooner without it.

    board = SysfsBoard(config, state_dir, now)
    board.recover()
    return board
