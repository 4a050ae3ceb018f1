"""Reads a run folder of format version 1 as that release wrote it. Nothing here may follow later changes.

Such a folder does not store its strips, so `cut` is a frozen copy of the rule that made them.

Its satellites were worth S boards. It stored only the predicted latency, so its other predictions are made when it is
read. Its paced cores were timed by the host's CPU seconds and not by cycles, so it gives no count of boards needed.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from ground.costs.profile import is_mislabelled
from ground.station import journal
from protocol.base.formats import Document
from protocol.plan import Plan, Share
from protocol.plan.segmentation import Strip

MIN_SPLIT_ROWS = 32

_Slot = tuple[int, int] | None


def upgrade_header(document: Document) -> Document:
    """Compression ran at full speed at every time scale S, which made each satellite worth S boards."""
    corrected = any(notice.startswith("paced cores were held to the speed") for notice in document.get("notices", ()))
    return document | {"written_as_version": 1, "boards": None, "drift_corrected": corrected}


def upgrade_journal(entries: Iterable[journal.Entry]) -> Iterator[journal.Entry]:
    """`Ended` came before each agent's last counters and its closing clock. It counts only if all of those follow."""
    ended, unclosed = None, set()
    for entry in entries:
        match entry:
            case journal.Ended():
                ended = entry
                continue
            case journal.AgentClock() if entry.map.after is None:
                unclosed.add(entry.satellite)
            case journal.AgentClock():
                unclosed.discard(entry.satellite)
            case journal.Event(what="injected"):
                fault, _, verb = entry.text.rpartition(" ")
                entry = entry.model_copy(update={"fault": fault, "ending": verb == "ends"})
            case journal.AgentDescribed():
                entry = _with_true_cycles_label(entry)
        yield entry
    if ended and not unclosed:
        yield ended


def _with_true_cycles_label(entry: journal.AgentDescribed) -> journal.AgentDescribed:
    board = entry.description.board
    if is_mislabelled(board.cycles_label, board.cycles_method):
        board = board.model_copy(update={"cycles_label": "estimated"})
    return entry.model_copy(update={"description": entry.description.model_copy(update={"board": board})})


def cut(plan: Plan) -> Iterator[list[Strip]]:
    height, row_bits = plan.camera.height_px, plan.camera.row_bits
    owed: defaultdict[_Slot, float] = defaultdict(float)
    next_id = 0
    for index, frame in enumerate(plan.frames):
        shares: dict[_Slot, Share | None] = {None: None} if frame.direct_bits else {}
        seen: defaultdict[int, int] = defaultdict(int)
        for each in frame.segments:
            shares[each.satellite, seen[each.satellite]] = each
            seen[each.satellite] += 1
        for slot, share in shares.items():
            owed[slot] += (share.bits if share else frame.direct_bits) / row_bits
        pieces: list[tuple[float, int, int, Share | None]] = []
        start = 0
        for slot, rows in _apportion({slot: owed[slot] for slot in shares}, frame.width * height).items():
            owed[slot] -= rows
            share = shares[slot]
            cores = plan.satellites[share.satellite].cores if share else 1
            pieces += [
                ((first - start) / rows, first, count, share) for first, count in _split(start, rows, height, cores)
            ]
            start += rows
        pieces.sort(key=lambda piece: piece[:2])
        yield [
            Strip(next_id + n, index, first // height, first % height, count, share)
            for n, (_, first, count, share) in enumerate(pieces)
        ]
        next_id += len(pieces)


def _apportion(wanted: dict[_Slot, float], total: int) -> dict[_Slot, int]:
    rows = {slot: max(round(amount), 0) for slot, amount in wanted.items()}
    while (excess := sum(rows.values()) - total) != 0:
        if excess > 0:
            rows[max((s for s in rows if rows[s]), key=lambda s: rows[s] - wanted[s])] -= 1
        else:
            rows[max(rows, key=lambda s: wanted[s] - rows[s])] += 1
    return rows


def _split(start: int, rows: int, height: int, cores: int) -> Iterator[tuple[int, int]]:
    longest = max(math.ceil(rows / cores), MIN_SPLIT_ROWS)
    end = start + rows
    while start < end:
        run = min(end, (start // height + 1) * height) - start
        parts = math.ceil(run / longest)
        for part in range(parts):
            first, last = run * part // parts, run * (part + 1) // parts
            yield start + first, last - first
        start += run
