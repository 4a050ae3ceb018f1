"""Follows a run for the user: a live table on a terminal, and plain lines anywhere else."""

from bisect import bisect_right
from collections import Counter
from types import TracebackType

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ground.station import journal
from ground.station.health import Health
from hil.output import console
from hil.output.format_numbers import counted, data_size, duration
from hil.output.observer import FlightObserver
from protocol.messages.control import Activity
from protocol.messages.hardware import Reading
from protocol.messages.skips import Skip, Skips
from protocol.plan import Plan
from protocol.plan.segmentation import cut

REDRAW_S = 0.5
LINE_S = 5.0
SPARE_LINES = 8


class LiveView(FlightObserver):
    """`plan` is in bench seconds. `expected_end_s` is when the prediction has the last image arrive.

    A mission of hours is shown in its own time, since the bench skips most of that.
    """

    def __init__(self, plan: Plan, expected_end_s: float) -> None:
        self._plan, self._expected_end_s = plan, expected_end_s
        self._image_of = [(strip.frame, strip.image) for frame in cut(plan) for strip in frame]
        self._open_strips = Counter(self._image_of)
        self._delivered = 0
        self._workers = {share.satellite for frame in plan.frames for share in frame.segments}
        self._boards: dict[int, journal.AgentDescribed] = {}
        self._clocks_hz: dict[int, float] = {}
        self._readings: dict[int, Reading] = {}
        self._shown_s, self._skips = 0.0, Skips()
        terminal = Console(stderr=True)
        shows_table = terminal.is_terminal and not terminal.is_dumb_terminal and console.verbosity >= 0
        self._live = Live(console=terminal, auto_refresh=False, transient=True) if shows_table else None

    def __enter__(self) -> "LiveView":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        if self._live:
            self._live.stop()

    def record(self, entry: journal.Entry) -> None:
        match entry:
            case journal.AgentDescribed():
                self._boards[entry.satellite] = entry
            case journal.Delivered():
                image = self._image_of[entry.strip]
                self._open_strips[image] -= 1
                self._delivered += not self._open_strips[image]
            case journal.Logged(entry=journal.Compressed(work=work)):
                if work:
                    self._clocks_hz[entry.satellite] = work.applied_hz
            case journal.Logged(entry=journal.BoardRead(readings=readings)):
                for reading in readings:
                    if reading.power_w is not None:
                        self._readings[entry.satellite] = reading
            case journal.Skipped():
                total_s = self._skips.skipped_s(entry.time_s) + entry.by_s
                self._skips.add(Skip(at_s=entry.time_s, skipped_s=total_s))
            case journal.Event():
                console.notice(f"{self._stamp(entry.time_s)}  {entry.text}")

    def _mission_s(self, now: float) -> float:
        return self._skips.run_s(now) / (self._plan.time_scale or 1.0)

    def _stamp(self, now: float) -> str:
        return f"mission {self._mission_s(now):7.1f} s" if self._plan.timeline else f"{now:6.1f} s"

    def tick(self, now: float, health: Health) -> None:
        if now < self._shown_s + (REDRAW_S if self._live else LINE_S):
            return
        self._shown_s = now
        if self._live:
            bar = ProgressBar(total=max(self._plan.images, 1), completed=self._delivered, width=60)
            table = self._table(now, health, self._live.console.height - SPARE_LINES)
            self._live.update(Group(Text(self._progress(now)), bar, Text(), table), refresh=True)
        else:
            console.notice(self._progress(now))

    def _progress(self, now: float) -> str:
        frames, images = len(self._plan.frames), self._plan.images
        if self._plan.timeline:
            due = bisect_right(range(frames), self._skips.run_s(now), key=self._plan.capture_s)
            left_s = self._expected_end_s / (self._plan.time_scale or 1.0) - self._mission_s(now)
            left = f"{duration(left_s)} of the mission left" if left_s > 0 else "finishing"
            arrived = f"{self._delivered} of {images} images on the ground"
            return f"{self._stamp(now)}  frame {due} of {frames}, {arrived}, {left}"
        frame = min(int(now / self._plan.slot_s) + 1, frames)
        left = f"about {self._expected_end_s - now:.0f} s left" if now < self._expected_end_s else "finishing"
        return f"{now:6.1f} s  frame {frame} of {frames}, {self._delivered} of {images} images on the ground, {left}"

    def _table(self, now: float, health: Health, room: int) -> Table:
        """Satellites that only relay, and are well, share one line. Those in trouble are the last to lose their own."""
        everyone = range(len(self._plan.satellites))
        roles = {"source": self._plan.sources, "downlink": self._in_contact(now)}
        ends = {n for holders in roles.values() for n in holders}
        storing = {n for n, status in health.statuses.items() if status.activity.stored_bits}
        notable = {*ends, *storing, *self._workers, *self._clocks_hz, *(set(everyone) - health.flying)}
        by_need = sorted(notable, key=lambda n: (n in health.flying, n not in ends, n))
        shown, relays = sorted(by_need[: max(room, 4)]), len(everyone) - len(notable)
        rest = [f"{len(notable) - len(shown)} more"] if len(notable) > len(shown) else []
        rest += [f"{counted(relays, 'relay')} with nothing to compress"] if relays else []
        table = Table(box=None, caption=f"and {', and '.join(rest)}" if rest else None, caption_justify="left")
        table.add_column("satellite")
        table.add_column("state")
        queues = (
            ("modelled charge", "modelled heat", "stored") if self._plan.timeline else ("jobs waiting", "link queues")
        )
        for heading in ("clock", "power", *queues):
            table.add_column(heading, justify="right")
        table.add_column("role")
        for n in shown:
            status, board, reading = health.statuses.get(n), self._boards.get(n), self._readings.get(n)
            if status is None or board is None:
                continue
            activity, meter = status.activity, board.description.board.meter
            working: str = "compressing" if activity.running_jobs else status.state
            working = f"halted: {activity.halted}" if activity.halted else working
            table.add_row(
                Text(f"{n} {board.name}"),
                "lost" if n in health.dead else working if n in health.answering else "silent",
                f"{self._clocks_hz[n] / 1e6:.0f} MHz" if n in self._clocks_hz else "",
                f"{reading.power_w:.2f} W {meter.label}" if reading and meter else "" if meter else "no meter",
                *(_resources(activity) if self._plan.timeline else _queues(activity)),
                ", ".join(role for role, holders in roles.items() if n in holders),
            )
        return table

    def _in_contact(self, now: float) -> tuple[int, ...]:
        """The satellites that the plan gives a downlink now."""
        if self._plan.timeline is None:
            return (self._plan.frame_at(now).destination,)
        time_s = self._mission_s(now)
        return tuple(each.satellite for each in self._plan.timeline.downlinks if each.start_s <= time_s < each.end_s)


def _queues(activity: Activity) -> tuple[str, ...]:
    return str(activity.queued_jobs), f"{sum(link.queued_bytes for link in activity.links) / 1e6:.1f} MB"


def _resources(activity: Activity) -> tuple[str, ...]:
    return (
        "" if activity.charge_wh is None else f"{activity.charge_wh:.2f} Wh",
        "" if activity.temperature_c is None else f"{activity.temperature_c:.0f} °C",
        data_size(activity.stored_bits or 0.0),
    )
