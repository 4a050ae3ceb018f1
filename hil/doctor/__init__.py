"""Checks a bench through the same sockets and commands that a run uses. No failure stops the other checks.

A board fails if its port is closed or its keys are wrong; if its code or its `clocks` differ from the ground's; if it
cannot set its clock, read its meter or do a short job; if its lowest or top level reads over 5 % off; if it throttles
or reports under-voltage; if a cycle counter that was asked for does not count; or if it has under 128 MiB free. A link
fails if no traffic crosses it.

It is a warning if there is no meter or cycle counter; if the meter reads what that board cannot draw, or a busy core
adds under 3 %; if the clock's offset is not known to 2 ms; if under 1 GiB is free; or if a link carries under 20 Mb/s.
The offset itself may be hours, since clocks count from each boot. A board that is busy with a run is left alone.
"""

from collections.abc import Iterator

from hil.bench.external_meters import external_meters
from hil.bench.ring import Ring, open_ring
from hil.doctor.boards import check_board
from hil.doctor.contact import check_contact
from hil.doctor.external_meter import check_external_meter
from hil.doctor.finding import Finding, subject_of
from hil.doctor.links import check_downlink, check_link
from hil.doctor.plugins import check_plugins
from hil.testbed import Board, Testbed
from protocol.base.errors import InputError, SmecError
from protocol.base.plugins import offer, read_all
from protocol.plan.topology import Topology

__all__ = ["Finding", "examine"]


def examine(testbed: Testbed, satellites: int) -> Iterator[Finding]:
    """Checks every board in the testbed, and every link of the ring that has such a board at either end."""
    testbed.check_ring(satellites)
    offer(read_all(testbed.plugins))
    boards = {board.satellite: board for board in sorted(testbed.board, key=lambda board: board.satellite)}
    unfit: set[int] = set()
    for board, findings in check_contact(testbed):
        yield from findings
        if any(finding.status == "failed" for finding in findings):
            unfit.add(board.satellite)
    # Local agents stand in for the boards that are out, so that the ring comes up for the rest.
    rest = testbed.model_copy(update={"board": tuple(b for b in testbed.board if b.satellite not in unfit)})
    try:
        if not rest.board:
            yield from _check_links(None, boards, satellites, unfit)
            return
        with open_ring(satellites, rest) as ring, external_meters(ring, rest.board) as meters:
            for board in rest.board:
                findings = list(check_board(ring, board))
                yield from findings
                yield from check_plugins(ring, board)
                if board.satellite in meters:
                    yield from check_external_meter(meters[board.satellite])
                if any(finding.check == "control" and finding.status != "ok" for finding in findings):
                    unfit.add(board.satellite)
                else:
                    yield check_downlink(ring, board)
            yield from _check_links(ring, boards, satellites, unfit)
    except InputError:
        raise
    except SmecError as error:
        yield Finding("the ring", "start", "failed", str(error), "mend that, and run smec doctor again")


def _check_links(ring: Ring | None, boards: dict[int, Board], satellites: int, unfit: set[int]) -> Iterator[Finding]:
    for link in range(len(Topology.ring(satellites).links)):
        ends = (link, (link + 1) % satellites)
        if not boards.keys() & ends:
            continue
        names = [boards[end].name if end in boards else "this machine" for end in ends]
        subject = f"link {ends[0]}-{ends[1]} ({names[0]}, {names[1]})"
        if out := [subject_of(boards[end]) for end in ends if end in unfit]:
            yield Finding(subject, "throughput", "skipped", f"not checked until {' and '.join(out)} can be used")
        elif ring:
            yield check_link(ring, subject, *ends)
