"""The result of one check."""

from typing import Literal, NamedTuple

from hil.testbed import Board


class Finding(NamedTuple):
    """A failure would stop a run or spoil its numbers, and a warning limits what they mean. Both come with a `fix`."""

    subject: str
    check: str
    status: Literal["ok", "warning", "failed", "skipped"]
    text: str
    fix: str | None = None


def subject_of(board: Board) -> str:
    return f"satellite {board.satellite} ({board.name})"
