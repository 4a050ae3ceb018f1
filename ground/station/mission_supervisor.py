"""Supervises a mission of hours: recovers from mishaps, skips the quiet, and knows when nothing more can come. No I/O.

A lost satellite or link, a lost strip, a missed downlink and a satellite that stops compressing are all met in one
way. Once the ring has settled, two audits find every strip, and the rest of the mission is planned again from what the
satellites report. No time is skipped meanwhile.

Waiting for a contact is not a lack of progress. Strips are given up only when no satellite has anything left to do, or
the last contact is past, and each has its reason. The run then goes on to the end of the plan's timeline, since a
battery may be at its lowest long after the last image is down.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ground.station.fallback import fallback_orders
from ground.station.journal import Event, Window
from ground.station.mission_recovery import anchored, situation_of
from ground.station.orderbook import OrderBook
from ground.station.replanner import SETTLE_S
from ground.station.skipper import LANDING_S, Skipper
from ground.station.supervisor import STALL_S, Pace, Send, Supervisor, progress_of
from protocol.messages.control import HeldStrip, Status
from protocol.messages.skips import Skip
from protocol.plan import Plan
from protocol.plan.orders import Orders, Situation
from protocol.plan.states import SatelliteState, planned_state

ORDERS_LEAD_S = 1.0  # New orders are planned to take effect this much after they are asked for.
MOST_PLANS = 50  # After so many, a mission that keeps going wrong gets only the fallback.
AUDITS = 2
HALTS = {"battery": "its battery is at its floor", "heat": "it is too hot"}


@dataclass(frozen=True)
class Course:
    """What a bench knows of a mission's run beforehand. `stops_s` and `strikes_s` are run times, as in `Skipper`.

    With `calm_s`, nothing fails but at `strikes_s`, as in a simulation. The ring is then asked for its state only that
    often while all is well, since pings and heartbeats would cost far more than the mission's own traffic.
    """

    window: Window | None = None
    stops_s: Sequence[float] = ()
    strikes_s: Sequence[float] = ()
    calm_s: float = 0.0


class MissionSupervisor(Supervisor):
    """`wait_until_s` is in the run's time."""

    def __init__(self, plan: Plan, run: str, now: float, wait_until_s: float, course: Course, start_s: float) -> None:
        """`start_s` is the start of the run on the clock that stamps the pings."""
        super().__init__(plan, run, now, wait_until_s)
        self.calm_s = 0.0
        self._course, self._start_s, self._scale = course, start_s, plan.time_scale or 1.0
        self._book = OrderBook(self.ledger, plan.timeline.downlinks if plan.timeline else ())
        self._deadlines_s = sorted(
            ((task.start_s + task.deadline_s) * self._scale, n) for n, task in enumerate(plan.tasks) if task.deadline_s
        )
        window = course.window
        edges_s = (window.from_s * self._scale, window.until_s * self._scale) if window else ()
        self._until_s = edges_s[1] if edges_s else math.inf
        self._end_s = min(self._until_s, plan.timeline.edges_s[-1] * self._scale if plan.timeline else 0.0)
        self._edges_s, self._is_over = (*edges_s, self._end_s), False
        self.skipper = Skipper((*course.stops_s, *edges_s), course.strikes_s)
        self._lost: set[int] = set()
        self._uncopied: set[int] = set()
        self._setbacks = 0  # Halts, missed downlinks and strips that are cut off.
        self._planned_for = self._seen = (plan.down_links, frozenset[int](), self._setbacks)
        self._mishaps_seen, self._changed_s = 0, -math.inf
        self._audits_wanted: int | None = None
        self._is_planning, self._plans = False, 0
        self._searched_at = -math.inf  # The `_progress_s` at which an idle ring was last searched for strips.
        self._unblocked_s = self._occupied_s = max(now, 0.0)
        self._grounded_s: dict[int, float] = {}
        if window:
            self._open_window(window)

    def _open_window(self, window: Window) -> None:
        flown = set(window.frames)
        self.omitted_frames = tuple(frame for frame in range(len(self.plan.frames)) if frame not in flown)
        self.ledger.leave_out([strip.id for strip in self.ledger.strips if strip.frame not in flown])
        self.states = {n: planned_state(self.plan, n, window.from_s) for n in range(len(self.plan.satellites))}
        self._deadlines_s = [each for each in self._deadlines_s if each[0] >= window.from_s * self._scale]
        self.skipper.skips.add(Skip(at_s=0.0, skipped_s=max(window.begin_s * self._scale - LANDING_S, 0.0)))

    @property
    def finished(self) -> bool:
        return self._is_over and not self.ledger.open

    def run_s(self, now: float) -> float:
        return self.skipper.skips.run_s(now)

    def take_pace(self) -> Pace:
        is_wanted, self.skipper.wants_statuses = self.skipper.wants_statuses, False
        return Pace(self.skipper.skips.latest, self.calm_s, is_wanted)

    def _hear_running(self, satellite: int, status: Status, before: Status | None, now: float) -> None:
        activity, was = status.activity, before.activity if before else None
        has_worked = activity.is_busy or before is None or progress_of(before) != progress_of(status)
        self.skipper.hear(satellite, status.ping_s - self._start_s, has_worked, now)
        known = self.states.get(satellite)
        if activity.mission_s is not None and activity.mission_s > (known.mission_s if known else 0.0):
            self.states[satellite] = SatelliteState(
                mission_s=activity.mission_s, charge_wh=activity.charge_wh, temperature_c=activity.temperature_c
            )
        if activity.halted and not (was and was.halted):
            self._setbacks += 1
            text = f"satellite {satellite} stopped compressing: {HALTS[activity.halted]}"
            self.events.append(Event(time_s=now, what="halted", text=text, satellite=satellite))
        elif was and was.halted and not activity.halted:
            text = f"satellite {satellite} can compress again"
            self.events.append(Event(time_s=now, what="resumed", text=text, satellite=satellite))
        if activity.cut_off > (was.cut_off if was else 0):
            self._setbacks += 1  # The lost link has its own event.
        if activity.overdue > (was.overdue if was else 0):
            self._setbacks += 1
            # Before its first downlink begins, they are only strips whose downlink new orders have taken away.
            if any(d.satellite == satellite and d.start_s <= (activity.mission_s or 0.0) for d in self._book.downlinks):
                text = f"{activity.overdue} strips on satellite {satellite} have missed their downlink"
                self.events.append(Event(time_s=now, what="missed-downlink", text=text, satellite=satellite))

    def arrived(self, strip: int, now: float) -> bool:
        self._note_deadlines(now)
        return self.run_s(now) <= self._until_s and super().arrived(strip, now)

    def _note_deadlines(self, now: float) -> None:
        while self._deadlines_s and self._deadlines_s[0][0] < min(self.run_s(now), self._until_s):
            due_s, number = self._deadlines_s.pop(0)
            if late := self._images_to_come(number):
                task = self.plan.tasks[number]
                text = f"task {task.name} missed its deadline: {late} of its {task.images} images are not on the ground"
                time_s = self.skipper.skips.bench_s(due_s)
                self.events.append(Event(time_s=time_s, what="missed-deadline", text=text, task=number))

    def _images_to_come(self, task: int) -> int:
        ledger = self.ledger
        strips = (ledger.strips[n] for n in (ledger.open - ledger.being_checked.keys()) | ledger.abandoned.keys())
        return len({(strip.frame, strip.image) for strip in strips if self.plan.frames[strip.frame].task == task})

    @property
    def _flying(self) -> dict[int, Status]:
        return {n: self.health.statuses[n] for n in sorted(self.health.flying)}

    def _direct(self, now: float) -> Situation | None:
        flying = self._flying
        self._note_deadlines(now)
        self._confirm(flying, now)
        situation = self._recover(now)
        self._outbox += [Send(*order) for order in self._book.due(flying, now)]
        self._pace(flying, now)
        return situation

    def _recover(self, now: float) -> Situation | None:
        health = self.health
        state = (health.down_links, frozenset(range(len(self.plan.satellites))) - health.flying, self._setbacks)
        if not self.ledger.open:
            self._audits_wanted = None
        if not health.statuses or now < 0 or not self.ledger.open:
            return None
        if state != self._seen or self._mishaps != self._mishaps_seen:
            # Trouble that goes on, as strips that keep being dropped, must not put recovery off for ever.
            if self._audits_wanted is None or state[:2] != self._seen[:2]:
                self._changed_s, self._audits_wanted = now, self._auditor.completed + AUDITS
                self._mishaps_seen = self._mishaps
            self._seen = state
        if self._audits_wanted is None or self._is_planning or now < self._changed_s + SETTLE_S or not health.flying:
            return None
        if self._auditor.completed < self._audits_wanted:
            self._audit(now, detail=True)
            return None
        self._audits_wanted = None
        replies, ledger = self._auditor.replies, self.ledger
        self._lost = (self._lost & ledger.open).difference(*(reply.strips for reply in replies.values()))
        # These cannot be sent again, but a satellite that is only frozen may yet come back with them.
        self._uncopied.update(strip for reply in replies.values() for strip in reply.uncopied)
        self._lost -= self._uncopied
        if state == self._planned_for and not self._lost:
            return None
        self._planned_for, now_s = state, (self.run_s(now) + ORDERS_LEAD_S) / self._scale
        situation = situation_of(self.plan, ledger, health, replies, self._lost, self._spent_j, now_s)
        self._plans += 1
        if self._plans > MOST_PLANS:
            self.replanned(situation, None, now)
        elif situation.strips:
            self._is_planning = True
            return situation
        return None

    def _redo(self, strips: list[int], now: float) -> None:
        self._lost.update(strips)

    def replanned(self, situation: Situation, orders: Orders | None, now: float) -> None:
        self._is_planning, ledger, book = False, self.ledger, self._book
        planned = orders or Orders({}, book.downlinks)
        orders = planned
        if rest := [each for each in situation.strips if each.id not in planned.ways]:
            left = situation._replace(strips=rest)
            simple = fallback_orders(self.plan, left, ledger.strips, book.way, planned.downlinks, self._lost)
            orders = Orders(planned.ways | simple.ways, simple.downlinks)
        pending = [each for each in situation.strips if each.id in orders.ways and each.id in ledger.open]
        again = [each.id for each in pending if each.id in self._lost and self._try_again(each.id)]
        self._lost.difference_update(again)
        ways = {each.id: anchored(self.plan, each, orders.ways[each.id], book.way(each.id)) for each in pending}
        book.revise(ways, orders.downlinks)
        if again:
            self._progress_s = max(self._progress_s, now)
            self.events.append(Event(time_s=now, what="redo", text=f"{len(again)} lost strips are sent again"))
        if ways:
            solved = len(ways.keys() & planned.ways.keys())
            counts = {"were re-planned": solved, "wait for the next free downlink, with no plan": len(ways) - solved}
            text = "; ".join([*(f"{count} strips {how}" for how, count in counts.items() if count), *planned.notices])
            self.events.append(Event(time_s=now, what="replanned", text=text))

    def _pace(self, flying: dict[int, Status], now: float) -> None:
        """Skips ahead while the ring is quiet, and looks for missing strips once the ring has nothing left to do."""
        is_settled = self._is_settled(flying, now)
        is_quiet = is_settled and not any(status.activity.is_busy for status in flying.values())
        if is_quiet or self._is_planning:
            self._unblocked_s = now
        # A link that carries nothing must not hold up the other tasks for hours.
        is_stuck = now > max(self._unblocked_s, self._active_s) + self._patience_s + 2 * self.calm_s
        next_s, skipped_s = self._next_s(flying, now), self.skipper.skipped_s
        if not is_quiet:  # What is being sent in vain becomes overdue when its downlink ends.
            ends_s = (downlink.end_s * self._scale for downlink in self._book.downlinks)
            next_s = min([next_s, *(end_s for end_s in ends_s if end_s > now + skipped_s)])
        if self.ledger.being_checked or not (is_quiet or is_stuck):
            self._occupied_s = now
        elif next_s < math.inf:
            self._occupied_s = now
            self.skipper.consider(flying, min([next_s, *(s for s, _ in self._deadlines_s[:1])]), now, self.calm_s)
            if self.skipper.skipped_s > skipped_s:
                self._unblocked_s = now
        elif now > self._occupied_s + STALL_S + self.calm_s and self._searched_at != self._progress_s:
            self._searched_at = self._progress_s
            self._setbacks += 1
        self._choose_calm(is_settled and next_s < math.inf, now)

    def _is_settled(self, flying: dict[int, Status], now: float) -> bool:
        """Whether each satellite has its orders, or is known to be out: dead, or long unable to rejoin."""
        health = self.health
        self._grounded_s = {n: self._grounded_s.get(n, now) for n in health.answering - health.flying}
        out = health.dead | {n for n, since_s in self._grounded_s.items() if now > since_s + self._patience_s}
        is_recovering = self._is_planning or self._audits_wanted is not None
        return len(out | flying.keys()) == len(self.plan.satellites) and not (
            is_recovering or self._book.behind(flying)
        )

    def _choose_calm(self, is_well: bool, now: float) -> None:
        ahead_s, run_s = 3 * self._course.calm_s, now + self.skipper.skipped_s
        is_near = self.skipper.is_near_a_strike(now, ahead_s) or any(0 <= s - run_s <= ahead_s for s in self._edges_s)
        calm_s = self._course.calm_s if is_well and not is_near else 0.0
        if calm_s != self.calm_s:
            self.calm_s, self.skipper.wants_statuses = calm_s, True
            self._unblocked_s = self._occupied_s = now
            self.health.expect_every(calm_s, now)

    def _next_s(self, flying: dict[int, Status], now: float) -> float:
        """The run time of the next thing to wait for. Nothing that happens after the last contact can come down."""
        if not self.ledger.open:
            return self._end_s
        times_s = [status.activity.next_s for status in flying.values() if status.activity.next_s is not None]
        run_s = self.run_s(now)
        times_s += [s for s in (self._wait_until_s, self._until_s) if run_s < s < math.inf]
        ends_s = [self.plan.environment.end_s if self.plan.environment else 0.0]
        ends_s += [downlink.end_s for downlink in self._book.downlinks]
        next_s = min(times_s, default=math.inf)
        return next_s if max(next_s, run_s) <= max(ends_s) * self._scale or next_s == self._until_s else math.inf

    def _consider_giving_up(self, now: float) -> None:
        ledger = self.ledger
        self._is_over = self.run_s(now) >= self._end_s or not self.health.flying
        if ledger.being_checked:
            return
        if self.run_s(now) > self._until_s:
            ledger.leave_out([strip for strip in ledger.open if not self._was_due_in_the_window(strip)])
            for strip in sorted(ledger.open):
                ledger.abandon(strip, "it was due on the ground within the window, and had not arrived by its end")
        elif now > self._occupied_s + self._patience_s:
            holders = {held.strip: (n, held) for n, reply in self._auditor.replies.items() for held in reply.details}
            for strip in sorted(ledger.open):
                ledger.abandon(strip, self._obstacle(strip, *holders.get(strip, (None, None))))

    def _was_due_in_the_window(self, strip: int) -> bool:
        """Whether the plan has it go down in a downlink that is over by the window's end."""
        planned, timeline = self.ledger.strips[strip], self.plan.timeline
        if (route := planned.itinerary) is None or timeline is None:
            return False
        holder = planned.share.satellite if planned.share else self.ledger.source_of(strip)
        sender = route.gather[-1].satellite if route.gather else holder
        ends_s = [
            each.end_s + each.delay_s
            for each in timeline.downlinks
            if each.satellite == sender and each.start_s <= route.down_s < each.end_s
        ]
        return max(ends_s, default=route.down_s) * self._scale <= self._until_s

    def _obstacle(self, strip: int, holder: int | None, held: HeldStrip | None) -> str:
        if holder is None or holder not in self.health.flying:
            if strip in self._uncopied:
                return "it was lost on its way, and the source had had no room to keep a copy"
            if (source := self.ledger.source_of(strip)) not in self.health.flying:
                return self._loss_of(source, "its source")
            return "it was lost on its way, and no downlink was left that the source could reach"
        if (halted := self.health.statuses[holder].activity.halted) and held and held.state == "raw":
            return f"it waits on satellite {holder}, which cannot compress: {HALTS[halted]}"
        return f"it waits on satellite {holder}, which can reach no further downlink"
