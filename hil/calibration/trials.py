"""Takes samples from one agent. Waiting is done by yielding, so that several boards can be measured at once.

The board warms up first, and each trial discards one pass. A real core rests for 40 ms before each strip of a ratio
sweep, as it often has in a run. Before a trial, a board idles at its lowest clock until it is within 8 C of its
temperature after the warm-up and under 70 C, for at most 120 s (20 C and 10 s in a quick calibration).

A sample that is set aside stays in the profile with its reason, and is tried up to three times. Fifteen bad samples in
a row, over 10 s or more, stop the calibration.
"""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import NamedTuple

from ground.costs.samples import Sample
from ground.station.uplink import Uplink
from hil.calibration.recipe import Request, Step, clocks_hz, core_count
from hil.calibration.sampling import SHORT_WINDOW, Span, to_sample, with_health
from protocol.base import plugins
from protocol.base.errors import SmecError
from protocol.messages.control import COMMAND_LIFE_S, GROUND_TIMEOUT_S, LogEntry, Order, Reserve, Sampled, Status, Stop
from protocol.messages.hardware import BoardInfo, Reading
from protocol.messages.trials import MAX_TRIAL_S, Cost, Cutout, Trial, TrialDone

ATTEMPTS = 3
HOPELESS_SAMPLES, HOPELESS_S = 15, 10.0
SETTLE_UPDATES = 4  # A sensor still shows the load before, for a few of its updates.
SETTLE_TIME_CONSTANTS = 6  # A running mean then keeps a quarter of a percent of the load before.
SETTLE_S = 0.25
STEADY_OCCUPANCY, UNEVEN_WINDOWS = 0.75, 5
IDLE_WINDOWS = 4  # Idle power is taken from that of every load, so its error counts most.
COARSE_STEP = 0.05  # Of the reading.
SLOWEST_UPDATES = 10
HEALTH_WAIT_S = 3.0
ASK_S = 0.03
QUICK_ASK_S = 0.01  # Where no meter would see it.
REST_S = 0.04  # In a run a strip often finds its core idle and its caches cold.
HOST_REST_S = 0.002  # Reading the host's speed warms its core first, so the length of its rest hardly matters.
LONGEST_TRIAL_S = 3600.0
PUMP_S = 0.01
STOP_S = 3.0
HOT_C = 70.0  # A Raspberry Pi throttles from 80.


class _Taken(NamedTuple):
    step: Step
    attempts: list[Sample]
    sample: Sample
    span: Span
    seconds: float


class Session:
    """One board, reserved for trials. Give `hear` every log entry of that agent."""

    def __init__(self, uplink: Uplink, satellite: int, info: BoardInfo, request: Request, tiles: Sequence[str]) -> None:
        self.satellite = satellite
        self.cooling = False
        self._uplink, self._info, self._request, self._tiles = uplink, info, request, tuple(tiles)
        self._clocks_hz = clocks_hz(request, info)
        drifts = info.is_paced and info.cycles_label == "estimated"
        self._rest_s = HOST_REST_S if drifts or info.is_simulated else REST_S
        self._number = 0
        self._parts: list[TrialDone] = []
        self._readings: list[Reading] = []
        self._health: deque[Reading] = deque(maxlen=2 * round(LONGEST_TRIAL_S))
        self._temperature_c: float | None = None
        self._cool_c: float | None = None
        self._spoiled_s: list[float] = []
        self._incarnation: str | None = None
        self._update_s = (info.meter.refresh_s or info.meter.interval_s) if info.meter else 0.0

    def hear(self, entries: Sequence[LogEntry]) -> None:
        for entry in entries:
            if isinstance(entry, TrialDone) and entry.number == self._number:
                self._parts.append(entry)
            elif isinstance(entry, Sampled):
                self._readings += entry.readings
                self._health += filter(_is_health, entry.readings)
                known = [reading.temperature_c for reading in entry.readings if reading.temperature_c is not None]
                self._temperature_c = known[-1] if known else self._temperature_c

    def take(self, steps: Sequence[Step], keep: Callable[[Step, list[Sample], float], None]) -> Iterator[None]:
        """`keep` gets a step's attempts together, so that it is either done or not, and the seconds they took."""
        cores = core_count(self._request, self._info)
        yield from self._reserve(cores, self._request.plugins)
        yield from self._warm_up(steps[0], cores)
        queue: deque[tuple[Step, list[Sample]]] = deque((step, []) for step in steps)
        unjudged: deque[_Taken] = deque()
        while queue or unjudged:
            # A second attempt has its health checks to itself, or a hot neighbour would spoil it again.
            if queue and not (unjudged and (queue[0][1] or unjudged[-1].attempts)):
                step, attempts = queue.popleft()
                began_s = time.monotonic()
                yield from self._cool_down(step)
                sample, span = yield from self._sample(step)
                unjudged.append(_Taken(step, attempts, sample, span, time.monotonic() - began_s))
            else:
                yield from self._pause(ASK_S)
            while unjudged and self._can_judge(unjudged[0].span):
                step, attempts, sample, span, seconds = unjudged.popleft()
                attempts.append(with_health(sample, self._health, span))
                if len(attempts) == 1:
                    self._check_prospects(attempts[0], span)
                if attempts[-1].set_aside and len(attempts) < ATTEMPTS:
                    queue.append((step, attempts))
                else:
                    keep(step, attempts, seconds)
        self._incarnation = None
        yield from self._order(Stop())

    def screen(self, name: str, strips: tuple[Cutout, ...], keep: Callable[[Sequence[Cost]], None]) -> Iterator[None]:
        """Times a screening step on one core at the top clock."""
        top_hz = self._clocks_hz[-1]
        yield from self._reserve(1, {"screening": name})
        yield from self._run(Step("ratio", 0, self._request.reference, top_hz, 1, strips), None, screening=name)
        keep(self._parts[0].costs)

    def heat(self, trials: Sequence[tuple[bool, float]], keep: Callable[[Sequence[Reading]], None]) -> Iterator[None]:
        """Each trial has all cores at work or none, for some seconds, at the top clock. `keep` gets every reading."""
        request, top_hz = self._request, self._clocks_hz[-1]
        cores = core_count(request, self._info)
        yield from self._reserve(cores, request.plugins)
        strips = (Cutout(tile=0, first_row=0, rows=request.level_rows),)
        for is_loaded, seconds in trials:
            yield from self._run(
                Step("level", 0, request.reference, top_hz, cores if is_loaded else 0, strips), seconds
            )
            keep(self._readings)

    def _reserve(self, cores: int, named: dict[plugins.Kind, str]) -> Iterator[None]:
        top_hz, image_bits, digests = self._clocks_hz[-1], self._request.camera.image_bits, plugins.digests(named)
        yield from self._order(
            Reserve(cores=cores, top_hz=top_hz, image_bits=image_bits, plugins=named, digests=digests)
        )
        self._incarnation = (yield from self._fresh_status()).incarnation

    def _check_prospects(self, sample: Sample, span: Span) -> None:
        """A board that spoils every sample should be seen to, not measured for hours."""
        self._spoiled_s = [*self._spoiled_s, span[1]] if sample.set_aside else []
        if len(self._spoiled_s) >= HOPELESS_SAMPLES and span[1] - self._spoiled_s[0] >= HOPELESS_S:
            raise SmecError(
                f"{self._name}: {len(self._spoiled_s)} samples in a row were set aside, the last because "
                f"{sample.set_aside}; check its cooling, supply and meter with smec doctor"
            )

    def _warm_up(self, step: Step, cores: int) -> Iterator[None]:
        strip = step.strips[0].model_copy(update={"first_row": 0, "rows": self._request.thin_rows})
        all_out = Step("level", 0, self._request.reference, self._clocks_hz[-1], cores, (strip,))
        span = yield from self._run(all_out, self._request.depth.warm_up_s)
        while not self._can_judge(span):
            yield from self._pause(ASK_S)
        if self._temperature_c is not None:
            self._cool_c = min(self._temperature_c + self._request.depth.warmer_c, HOT_C)

    def _can_judge(self, span: Span) -> bool:
        """Throttling shows only at the next check of the board's health. Other trials go on in the meantime."""
        if self._info.is_paced or (self._health and self._health[-1].time_s >= span[1]):
            return True
        return self._status().clock_s > span[1] + HEALTH_WAIT_S

    def _sample(self, step: Step) -> Generator[None, None, tuple[Sample, Span]]:
        if step.sweep != "level":
            span = yield from self._run(step, None)
            return to_sample(step, self._parts, (), span, None), span
        depth, meter = self._request.depth, self._info.meter
        settle_s = max(SETTLE_UPDATES * self._update_s, SETTLE_S) if meter else 0.0
        if meter and meter.refresh_s:  # Once it has settled on a steady load, it serves like a quick meter.
            settle_s = max(settle_s, SETTLE_TIME_CONSTANTS * meter.interval_s)
            meter = meter.model_copy(update={"interval_s": meter.refresh_s, "refresh_s": None})
        delay_s = meter.delay_s if meter else 0.0  # The readings of a trial's last moments come after it.
        window_s = max(depth.window_s, depth.sensor_updates * self._update_s)
        if not step.busy_cores:
            window_s *= IDLE_WINDOWS
        # A meter's coarse steps, and the uneven draw of cores that often wait, take longer to average out.
        is_coarse = meter and meter.power_w and meter.resolution_w > COARSE_STEP * meter.power_w
        for longer in (UNEVEN_WINDOWS,) if is_coarse else (1, UNEVEN_WINDOWS):
            start_s, end_s = yield from self._run(step, min(settle_s + longer * window_s + delay_s, MAX_TRIAL_S))
            end_s = max(end_s - delay_s, start_s)
            sample = to_sample(step, self._parts, self._readings, (min(start_s + settle_s, end_s), end_s), meter)
            if (sample.occupancy or 1.0) >= STEADY_OCCUPANCY:
                break
        if sample.set_aside == SHORT_WINDOW and meter:  # It is read less often than it says.
            self._update_s = min(1.5 * self._update_s, SLOWEST_UPDATES * meter.interval_s)
        # Its health is judged until the last core has stopped, or that core's heat would spoil the next sample.
        return sample, (start_s, max((part.finished_s for part in self._parts), default=end_s))

    def _run(self, step: Step, duration_s: float | None, screening: str | None = None) -> Generator[None, None, Span]:
        """Returns the time in which every busy core was at work, on the agent's clock."""
        self._number += 1
        self._parts, self._readings = [], []
        trial = Trial(
            number=self._number,
            frequency_hz=step.frequency_hz,
            cores=step.busy_cores,
            duration_s=duration_s,
            rest_s=self._rest_s if step.sweep == "ratio" else 0.0,
            camera=self._request.camera,
            tiles=self._tiles,
            strips=step.strips,
            setting=step.setting,
            screening=screening,
        )
        yield from self._order(trial)
        began_s = (yield from self._fresh_status()).clock_s
        yield from self._pause(duration_s or 0.0)  # Asking more often than in a run would show in the power.
        ended_s = (yield from self._fresh_status()).clock_s
        while len(self._parts) < step.busy_cores:
            yield from self._pause(ASK_S if self._info.meter else QUICK_ASK_S)
            if (yield from self._fresh_status()).clock_s > ended_s + LONGEST_TRIAL_S:
                raise SmecError(f"{self._name} did not finish a trial in {LONGEST_TRIAL_S:.0f} s")
        if errors := [part.error for part in self._parts if part.error]:
            raise SmecError(f"{self._name} failed a trial: {errors[0]}")
        if not step.busy_cores:
            return began_s, ended_s
        return max(part.started_s for part in self._parts), min(part.finished_s for part in self._parts)

    def _cool_down(self, step: Step) -> Iterator[None]:
        if self._temperature_c is None or self._cool_c is None or self._temperature_c <= self._cool_c:
            return
        self.cooling = True
        yield from self._run(step._replace(frequency_hz=self._clocks_hz[0], busy_cores=0), None)
        until_s = time.monotonic() + self._request.depth.cooling_s
        while self._temperature_c > self._cool_c and time.monotonic() < until_s:
            self._status()
            yield
        # A board that idles above the mark would otherwise be waited for before every trial.
        if self._temperature_c > self._cool_c:
            self._cool_c = self._temperature_c + 1
        self.cooling = False

    @property
    def _name(self) -> str:
        return self._uplink.name(self.satellite)

    def _status(self) -> Status:
        """The latest. Raises if the agent has fallen silent, restarted or left the trials."""
        contact = self._uplink.contacts[self.satellite]
        if contact.status is None or time.monotonic() - contact.heard_s > GROUND_TIMEOUT_S:
            raise SmecError(self._uplink.silence(self.satellite))
        status = contact.status
        if self._incarnation and (status.state != "measuring" or status.incarnation != self._incarnation):
            raise SmecError(f"{self._name} left the calibration: {status.reason or 'it was restarted'}")
        return status

    def _fresh_status(self) -> Generator[None, None, Status]:
        asked_s = time.monotonic()
        self._uplink.ping(self.satellite)
        while (status := self._status()).ping_s < asked_s:
            yield
        return status

    def _pause(self, seconds: float) -> Iterator[None]:
        until_s = time.monotonic() + seconds
        while time.monotonic() < until_s:
            self._status()
            yield

    def _order(self, order: Order) -> Iterator[None]:
        pending = self._uplink.send(self.satellite, order)
        while pending.reply is None:
            self._status()
            if time.monotonic() > pending.expires_s:
                raise SmecError(f"{self._name} did not answer the {order.kind} command in {COMMAND_LIFE_S:.0f} s")
            yield
        if pending.reply.refusal:
            raise SmecError(f"{self._name} refused to {order.kind}: {pending.reply.refusal}")


def run_lanes(
    uplink: Uplink,
    sessions: Mapping[int, Session],
    lanes: Sequence[Iterator[None]],
    each_turn: Callable[[], None] = lambda: None,
) -> None:
    """Advances the lanes side by side until all have ended. A lane is one or more sessions' work, done in order.

    `sessions` has those that are under way, by their agents, and may change meanwhile. Whatever happens, those that
    it holds at the end are stopped, which restores their boards' clocks.
    """
    uplink.new_run()
    uplink.on_status = lambda n, _, entries: sessions[n].hear(entries) if n in sessions else None
    try:
        while lanes := [lane for lane in lanes if next(lane, True) is None]:
            uplink.pump(PUMP_S)
            each_turn()
    finally:
        stops = [uplink.send(agent, Stop()) for agent in sessions]
        uplink.wait(lambda: all(stop.reply for stop in stops), STOP_S)
        uplink.on_status = lambda *_: None


def _is_health(reading: Reading) -> bool:
    return bool(reading.model_dump(exclude={"time_s", "power_w"}, exclude_none=True))
