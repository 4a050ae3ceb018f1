"""Finds strips that were lost inside a satellite, by asking every satellite what it holds. No I/O.

Answers come at different moments, so a moving strip can escape one audit. It is lost only if two in a row miss it.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from ground.station.ledger import DeliveryLedger
from protocol.messages.control import Audit, AuditReply

AUDIT_S = 0.4
AUDIT_TIMEOUT_S = 3.0


@dataclass
class _Round:
    number: int
    started_s: float
    waiting: set[int]
    replies: dict[int, AuditReply] = field(default_factory=dict)


class Auditor:
    """`replies` are those of the last audit that everyone answered, by satellite. `completed` counts such audits."""

    def __init__(self, ledger: DeliveryLedger) -> None:
        self.replies: dict[int, AuditReply] = {}
        self.completed = 0
        self._ledger = ledger
        self._round: _Round | None = None
        self._rounds, self._ended_s = 0, -math.inf
        self._suspects: set[int] = set()

    def is_due(self, now: float) -> bool:
        if self._round:
            return now >= self._round.started_s + AUDIT_TIMEOUT_S
        return now >= self._ended_s + AUDIT_S

    def begin(self, satellites: Collection[int], now: float, detail: bool = False) -> Audit:
        """Starts an audit of these satellites, and returns the order to send to each."""
        self._rounds += 1
        self._round = _Round(self._rounds, now, set(satellites))
        return Audit(number=self._rounds, detail=detail)

    def hear(self, satellite: int, reply: AuditReply, now: float) -> list[int]:
        """With the last answer of an audit, returns the strips that are lost."""
        audit = self._round
        if audit is None or reply.number != audit.number or satellite not in audit.waiting:
            return []
        audit.waiting.remove(satellite)
        audit.replies[satellite] = reply
        self._ledger.see(reply.strips)
        for strip in self._ledger.open.intersection(reply.unstored):
            self._ledger.abandon(strip, "the source's storage was full")
        if audit.waiting:
            return []
        self._round, self._ended_s = None, now
        self.replies, self.completed = audit.replies, self.completed + 1
        awaited = self._ledger.awaited({n: each.next_frame for n, each in audit.replies.items()})
        absent = awaited.difference(*(each.strips for each in audit.replies.values()))
        lost, self._suspects = absent & self._suspects, absent - self._suspects
        return sorted(lost)
