"""Gives each satellite of a bench the calibrated board of its own kind, from one profile or several.

Boards are of one kind if they have the same model (a Raspberry Pi's revision apart), cores, top clock and power mode. A
profile of one kind stands for every satellite of a ring of any size. A remote board keeps its own calibration, by name,
wherever it is in the ring. A choice that is left open is refused.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

from ground.costs.joining import boards_of, with_boards
from ground.costs.profile import BoardProfile, Profile, hardware_kind, load_profile
from hil.output.observer import SILENT, Observer
from hil.testbed import Board, Testbed, load_testbed
from protocol.base.errors import InputError
from protocol.base.notices import info
from protocol.messages.hardware import BoardInfo

Describe = Callable[[Testbed, Sequence[Board]], list[BoardInfo]]


def load_for_bench(
    paths: Sequence[Path], testbed: Path | None = None, board: str | None = None, observer: Observer = SILENT
) -> Profile:
    """What the options --profile, --testbed and --board mean together."""
    profiles = [load_profile(path) for path in dict.fromkeys(paths)]
    profile = for_bench(profiles, load_testbed(testbed) if testbed else None, board)
    used = {each.kind for each in profile.boards}
    for path, loaded in zip(dict.fromkeys(paths), profiles, strict=True):
        if used.isdisjoint(each.kind for each in loaded.boards):
            observer.notice(info("profile-unused", path=path))
    return profile


def ask_boards(testbed: Testbed, entries: Sequence[Board]) -> list[BoardInfo]:
    from hil.bench.ring import open_ring

    alone = tuple(entry.model_copy(update={"satellite": n}) for n, entry in enumerate(entries))
    with open_ring(len(alone), testbed.model_copy(update={"board": alone})) as ring:
        return [description.board for description in ring.descriptions]


def for_bench(
    profiles: Sequence[Profile], testbed: Testbed | None, board: str | None, describe: Describe = ask_boards
) -> Profile:
    """With no `testbed` and no `board`, satellites keep the boards that they had when they were calibrated.

    A remote board that no profile names is asked for its model, if there is more than one kind to choose from.
    """
    boards, testbed_given = boards_of(profiles), testbed is not None
    testbed = testbed or Testbed()
    names = {each.name for each in boards}
    strangers = [entry for entry in testbed.remote if entry.name not in names] if _kinds(boards) > 1 else []
    described = dict(zip(strangers, describe(testbed, strangers), strict=True)) if strangers else {}
    places = {entry.satellite: _board_for(entry, described.get(entry), boards) for entry in testbed.board}

    usual = _like(Board(satellite=0, name="local", clocks="paced", virtual=board), None, boards)
    others = (usual or boards) if testbed_given or board else boards
    for n in sorted({n for each in others for n in each.satellites} - places.keys()):
        places[n] = _only([each for each in others if n in each.satellites], f"satellite {n}")
    defaults = [each for each in others if not each.satellites]
    defaults = [each for each in defaults if each in usual] or defaults or (others if _kinds(others) == 1 else [])
    default = _only(defaults, "every satellite") if defaults else None
    placed = [
        each.model_copy(update={"satellites": () if each is default else satellites})
        for each in boards
        if (satellites := tuple(sorted(n for n, chosen in places.items() if chosen is each))) or each is default
    ]
    return with_boards(profiles, placed)


def _kinds(boards: Sequence[BoardProfile]) -> int:
    return len({board.kind for board in boards})


def _board_for(entry: Board, found: BoardInfo | None, boards: Sequence[BoardProfile]) -> BoardProfile:
    """Among those of its kind: its own calibration, else that of its place, else the one for the rest of the ring."""
    fitting = _like(entry, found, boards)
    if not fitting and _kinds(boards) > 1:
        what = found.model if found else entry.virtual or f"{entry.clocks} clocks"
        raise InputError(f"no profile has a board like {entry.name} ({what}); calibrate it, and add that --profile")
    fitting = fitting or list(boards)  # A run says how its bench differs from the only kind that was calibrated.
    named = [board for board in fitting if board.name == entry.name]
    placed = [board for board in fitting if entry.satellite in board.satellites]
    return _only(named or placed or [b for b in fitting if not b.satellites] or fitting, f"board {entry.name}")


def _like(entry: Board, found: BoardInfo | None, boards: Sequence[BoardProfile]) -> list[BoardProfile]:
    if found:
        return [board for board in boards if hardware_kind(board.info) == hardware_kind(found)]
    if entry.host:
        return [board for board in boards if board.name == entry.name]
    if entry.virtual:
        from hil.virtual import spec

        wanted = "simulated", spec(entry.virtual).model
        return [board for board in boards if (board.info.frequency_control, board.info.model) == wanted]
    control = "emulated" if entry.clocks == "paced" else "hardware"
    return [board for board in boards if board.info.frequency_control == control]


def _only(boards: Sequence[BoardProfile], whom: str) -> BoardProfile:
    if _kinds(boards) > 1:
        names = " and ".join(f"{board.name} ({board.info.model})" for board in boards)
        raise InputError(f"{names} could each stand for {whom}; --testbed or --board says which satellite is which")
    return boards[0]
