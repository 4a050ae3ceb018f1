"""Reads the testbed's external meters, and passes their readings on as if each board had sent them itself.

So a run, a calibration and doctor treat such a meter as they treat a board's own sensor.

A meter's lag is measured each time that the ring comes up. The board idles and works by turns, and the lag is the
shift, up to 5 s, at which the readings follow that best. If they do not follow the load, there is a warning and the lag
is taken as zero.

A meter that ends, or is silent for 2 s and ten of its intervals, gives a warning with its last message. A run goes on
with a gap, and a calibration sets those samples aside. A paced host's meter is read in a run but not in a calibration,
as its power does not follow the emulated clocks.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from hil.bench.exercise import exercise, top_hz_of
from hil.bench.ring import Ring
from hil.metering.baseline import Span
from hil.metering.live import command, scpi
from hil.metering.live.feed import Feed, LiveReading
from hil.metering.live.lag import LEAST_FIT, LONGEST_LAG_S, Response, step_response
from hil.metering.live.settings import ExternalMeterSettings
from hil.output.observer import SILENT, Observer
from hil.testbed import Board, Testbed
from protocol.base.errors import InputError, SmecError
from protocol.base.notices import Notice, info, warning
from protocol.messages.control import LogEntry, Sampled
from protocol.messages.hardware import MeterInfo, Reading

FIRST_READINGS, FIRST_READINGS_S = 4, 20.0
STALL_S, STALL_INTERVALS = 2.0, 10
STEP_S, STEP_INTERVALS = 0.6, 4
PULSES = (False, True, False, True, True)  # Unequal, so that one cannot be mistaken for the other.
SLOW_FIT, SLOW_STEPS = 0.4, 3  # A meter that follows the load this faintly is tried again, with longer steps.
MOST_CORES = 4


class LiveMeter:
    """One board's external meter while the ring is up. `warnings` are those that it has caused so far."""

    def __init__(self, board: Board, settings: ExternalMeterSettings, observer: Observer) -> None:
        self.board, self.settings, self.feed = board, settings, Feed(settings.scale)
        self.warnings: list[Notice] = []
        self.lag_s, self.interval_s = settings.lag_s or 0.0, 0.0
        self._observer = observer
        self._is_out = False
        self._first: list[LiveReading] = []

    def warn(self, notice: Notice) -> None:
        self.warnings.append(notice)
        self._observer.notice(notice)

    def take(self) -> list[LiveReading]:
        """Returns the new readings. Warns once each time that the readings stop."""
        feed, silent_s = self.feed, time.monotonic() - self.feed.heard_s
        is_out = feed.has_ended or silent_s > max(STALL_S, STALL_INTERVALS * self.interval_s)
        if is_out and not self._is_out:
            self.warn(
                warning(
                    "meter-stopped",
                    board=self.board.name,
                    silent_s=silent_s,
                    has_ended=feed.has_ended,
                    cause=feed.complaint,
                )
            )
        self._is_out = is_out
        return feed.take()

    def has_begun(self) -> bool:
        """Whether the meter has ended, or has given enough readings to show their interval."""
        self._first += self.feed.take()
        good = [reading for reading in self._first if reading.power_w is not None]
        if len(good) > 1:
            self.interval_s = max(good[-1].time_s - good[0].time_s, 0.0) / (len(good) - 1)
        return len(good) >= FIRST_READINGS or self.feed.has_ended

    def describe(self, ring: Ring) -> MeterInfo:
        """Describes the meter from its readings, and measures its lag unless the user gave one."""
        response, readings = None, self._first + self.take()
        if self.settings.lag_s is None and not self._is_out:
            response, readings = self._find_response(ring)
            if response is None or response.fit < LEAST_FIT:
                response = None
                if not self._is_out:
                    self.warn(warning("meter-unmoved", board=self.board.name))
            else:
                self.lag_s = response.lag_s
                self._observer.notice(info("meter-lag", board=self.board.name, lag_s=self.lag_s))
        good = [reading for reading in readings if reading.power_w is not None]
        times_s, powers_w, arrivals_s = np.array(good, dtype=float).reshape(-1, 3).T
        if len(good) > 1:
            self.interval_s = float(np.ptp(times_s)) / (len(good) - 1)
        steps_w, settle_s = np.diff(np.unique(powers_w)), response.settle_s if response else 0.0
        # A meter that averages, or repeats a value, is slower than its readings come.
        is_slow = settle_s > 2 * self.interval_s > 0
        words = self.settings.command
        return MeterInfo(
            name=f"external meter ({Path(words[0]).name if words else 'SCPI'})",
            label="simulated" if self.board.virtual else "measured",
            covers=self.settings.covers,
            interval_s=settle_s / 2 if is_slow else self.interval_s,
            refresh_s=self.interval_s if is_slow else None,
            resolution_w=float(steps_w.min()) if len(steps_w) > 1 else 0.0,
            relative_error=self.settings.error_pct / 100,
            power_w=good[0].power_w if good else None,
            lag_s=self.lag_s,
            delay_s=self.lag_s + float(np.max(arrivals_s - times_s, initial=0)),
        )

    def _find_response(self, ring: Ring) -> tuple[Response | None, list[LiveReading]]:
        step_s = max(STEP_S, STEP_INTERVALS * self.interval_s)
        response, readings = None, self._first
        with suppress(SmecError):  # A board that takes no work says so when it is given its real work.
            response, readings = self._step(ring, step_s)
            if response and (SLOW_FIT < response.fit < LEAST_FIT or response.settle_s > step_s / 2):
                response, readings = self._step(ring, SLOW_STEPS * step_s)
        return response, readings

    def _step(self, ring: Ring, step_s: float) -> tuple[Response | None, list[LiveReading]]:
        satellite = self.board.satellite
        board = ring.descriptions[satellite].board
        steps = [(top_hz_of(board), min(board.cores, MOST_CORES) if is_busy else 0) for is_busy in PULSES]
        self.feed.take()
        efforts = exercise(ring, satellite, steps, step_s)
        offset_s = ring.uplink.contacts[satellite].clock.offset_s
        loads: list[Span] = [
            (
                float(np.mean([part.started_s for part in effort.done])) - offset_s,
                float(np.mean([part.finished_s for part in effort.done])) - offset_s,
            )
            for effort in efforts
            if effort.done
        ]
        readings: list[LiveReading] = []
        while True:
            ring.uplink.wait(lambda: False, step_s / 2)
            # Before the first load the board was being made ready, and did not idle.
            readings += [r for r in self.take() if r.power_w is not None and r.time_s > loads[0][0] - step_s / 2]
            times_s, powers_w, _ = np.array(readings, dtype=float).reshape(-1, 3).T
            response = step_response(times_s, powers_w, loads)
            has_passed = response and response.fit >= LEAST_FIT and times_s[-1] > loads[-1][1] + response.lag_s + step_s
            if has_passed or self._is_out or time.monotonic() > loads[-1][1] + LONGEST_LAG_S + step_s:
                return response, readings


def check_meters(testbed: Testbed) -> None:
    """Raises for a meter that could not even be started. It runs nothing."""
    for board in testbed.board:
        try:
            if (settings := board.external_meter) and settings.command:
                command.program_of(settings.command, settings.folder)
            elif settings:
                scpi.resource_manager(settings.visa_library)
        except InputError as error:
            raise InputError(f"board {board.name}: external_meter: {error}") from error


@contextmanager
def external_meters(ring: Ring, boards: Sequence[Board], observer: Observer = SILENT) -> Iterator[dict[int, LiveMeter]]:
    """Inside the block, each such board is described with its external meter, in place of any sensor of its own."""
    meters = {b.satellite: LiveMeter(b, b.external_meter, observer) for b in boards if b.external_meter}
    uplink = ring.uplink

    def amend(satellite: int, entries: Sequence[LogEntry]) -> Sequence[LogEntry]:
        if (meter := meters.get(satellite)) is None:
            return entries
        shift_s = uplink.contacts[satellite].clock.offset_s - meter.lag_s
        readings = tuple(Reading(time_s=each.time_s + shift_s, power_w=each.power_w) for each in meter.take())
        return [*map(_without_power, entries), *([Sampled(readings=readings)] if readings else [])]

    with ExitStack() as stack:
        instruments: dict[tuple[str, str], scpi.Instrument] = {}
        for meter in meters.values():
            try:
                _start(stack, ring, meter, instruments)
            except InputError as error:
                meter.feed.end(str(error))
        uplink.wait(lambda: all([meter.has_begun() for meter in meters.values()]), FIRST_READINGS_S)  # noqa: C419
        for satellite, meter in meters.items():
            description = ring.descriptions[satellite]
            board = description.board.model_copy(update={"meter": meter.describe(ring), "meter_hint": None})
            ring.descriptions[satellite] = description.model_copy(update={"board": board})
        stack.callback(setattr, uplink, "amend", uplink.amend)
        uplink.amend = amend
        yield meters


def _start(stack: ExitStack, ring: Ring, meter: LiveMeter, instruments: dict[tuple[str, str], scpi.Instrument]) -> None:
    board, settings = meter.board, meter.settings
    if settings.command:
        environment = {"SMEC_BOARD": board.name}
        if board.virtual:
            environment["SMEC_VIRTUAL_ROOT"] = str(ring.local[board.satellite].board.root)
        stack.enter_context(command.read_command(settings.command, settings.folder, environment, meter.feed))
    elif settings.visa:
        if (address := (settings.visa, settings.visa_library)) not in instruments:
            instruments[address] = scpi.Instrument(*address)
            stack.callback(instruments[address].close)
        instrument = instruments[address]
        stack.enter_context(scpi.read_instrument(instrument, settings.queries, settings.interval_s, meter.feed))


def _without_power(entry: LogEntry) -> LogEntry:
    """Two meters' readings must not be mixed. The board's checks of its health are kept."""
    if not isinstance(entry, Sampled):
        return entry
    checks = (each.model_copy(update={"power_w": None}) for each in entry.readings)
    return Sampled(readings=tuple(each for each in checks if each != Reading(time_s=each.time_s)))
