"""Gives each station to one satellite at a time, and each satellite to one station, as relaxed flows would use them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
from scipy.optimize import linear_sum_assignment

from ground.planning.hours.epochs import SHORTEST_EPOCH_S, Opening
from ground.planning.hours.flows import Flows
from ground.planning.hours.program import DownMove
from protocol.plan.timeline import Contact, joined

Window = Sequence[Contact]  # One satellite has one station without a break, while the rate may change.


def windows_for(flows: Flows, offers_all: bool) -> list[Window]:
    """The passes that the flows use, each for as long as nothing else needs its station or its satellite.

    With `offers_all`, every other pass also gets the time that is left.
    """
    openings = flows.program.epochs.openings
    used_s: defaultdict[Opening, float] = defaultdict(float)
    for (_, move), bits in flows.bits.items():
        if isinstance(move, DownMove):
            used_s[openings[move.opening]] += bits / openings[move.opening].contact.rate_bps
    used = {opening.contact for opening in used_s}
    passes = joined(list(dict.fromkeys(opening.contact for opening in openings)))
    offered = {contact for run in passes if offers_all or not used.isdisjoint(run) for contact in run}
    spans: dict[Contact, list[list[float]]] = {}
    holding: set[tuple[int, int]] = set()
    in_order = sorted((opening for opening in openings if opening.contact in offered), key=attrgetter("interval"))
    for _, alike in groupby(in_order, attrgetter("interval")):
        rivals = list(alike)
        start_s, end_s = rivals[0].start_s, rivals[0].end_s
        turns = _turns({opening.contact: used_s[opening] for opening in rivals if opening in used_s})
        turns.sort(key=lambda turn: -len(holding.intersection(map(_ends, turn[1]))))
        ends_s = start_s + (end_s - start_s) * np.cumsum([part for part, _ in turns])
        for to_s, (_, chosen) in zip([*ends_s[:-1].tolist(), end_s], turns, strict=True):
            others = sorted((o.contact for o in rivals), key=lambda c: (_ends(c) not in holding, -c.rate_bps))
            for other in others:
                if all(other.station != c.station and other.satellite != c.satellite for c in chosen):
                    chosen.append(other)
            for contact in chosen:
                own = spans.setdefault(contact, [])
                if own and start_s - own[-1][1] < 2 * SHORTEST_EPOCH_S and _ends(contact) in holding:
                    own[-1][1] = to_s
                else:
                    own.append([start_s, to_s])
            holding, start_s = set(map(_ends, chosen)), to_s
    parts = [c.model_copy(update={"start_s": a, "end_s": b}) for c, own in spans.items() for a, b in own if b > a]
    return list(joined(parts))


def _ends(contact: Contact) -> tuple[int, int]:
    return contact.station, contact.satellite


def _turns(used_s: dict[Contact, float]) -> list[tuple[float, list[Contact]]]:
    """Parts of an interval that add up to 1, each with contacts that can run at once."""
    stations, satellites = (sorted({_ends(contact)[side] for contact in used_s}) for side in (0, 1))
    if len(stations) == len(satellites) == len(used_s):
        return [(1.0, list(used_s))]
    at = {(stations.index(c.station), satellites.index(c.satellite)): c for c in used_s}
    times = np.zeros((len(stations), len(satellites)))
    for cell, contact in at.items():
        times[cell] = used_s[contact]
    times /= max(times.sum(axis=0).max(), times.sum(axis=1).max())
    square = np.block([[times, np.diag(1 - times.sum(axis=1))], [np.diag(1 - times.sum(axis=0)), times.T]])
    return [(part, [at[cell] for cell in cells if cell in at]) for part, cells in _permutations(square)]


def _permutations(square: np.ndarray) -> Iterator[tuple[float, list[tuple[int, int]]]]:
    """Birkhoff's decomposition of a matrix whose rows and columns each add up to 1."""
    while True:
        cells = linear_sum_assignment(np.log(np.maximum(square, 1e-300)), maximize=True)
        if (part := float(square[cells].min())) < 1e-9:
            return
        square[cells] -= part
        yield part, list(zip(cells[0].tolist(), cells[1].tolist(), strict=True))
