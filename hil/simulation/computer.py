"""A simulated satellite's computer: a board with nothing to set, and cores whose jobs cost what a model says."""

import math
import random
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ground.costs import Costs
from hil.simulation.clock import SimulatedClock
from hil.simulation.pixels import compressed
from onboard.dataplane.node import QueuedStrip
from onboard.drivers.boards.board import DEFAULT_PACING, Core, Pacing
from protocol.base.errors import HardwareError
from protocol.messages.control import JobDone, Load
from protocol.messages.hardware import BoardInfo, Reading, Work
from protocol.messages.payload import Payload
from protocol.plan.tiles import row_bytes


class SimulatedJob(NamedTuple):
    """What compressing one strip comes to. `psnr_db` is None where the model does not say."""

    work: Work
    size: int
    psnr_db: float | None = None
    is_kept: bool = True
    screening_cycles: float | None = None


# (the strip, its raw bits, how many of the satellite's cores are busy with this one)
StripCosts = Callable[[QueuedStrip, int, int], SimulatedJob]


def modelled_outcome(costs: Costs, seed: int, strip: QueuedStrip, bits: int, busy_cores: int) -> SimulatedJob:
    """Where a profile saw strips differ in their cost, these differ as much. The seed and the strip decide how.

    They also decide whether a screening step keeps it, with the chance that the cost model gives.
    """
    is_kept = costs.kept == 1 or random.Random(f"{seed}/{strip.strip}/kept").random() < costs.kept
    cost = costs.compress(strip.job, bits, busy_cores, is_kept=is_kept)
    sigma = math.sqrt(math.log1p(cost.spread**2))
    factor = random.Random(f"{seed}/{strip.strip}").lognormvariate(-(sigma**2) / 2, sigma) if sigma else 1.0
    work = Work(
        requested_hz=strip.job.frequency_hz,
        applied_hz=cost.applied_hz,
        cpu_s=0.0,
        busy_s=factor * cost.busy_s,
        cycles=factor * cost.cycles,
        energy_j=factor * cost.energy_j,
    )
    return SimulatedJob(
        work, max(math.ceil(cost.output_bits / 8), 1), cost.psnr_db, is_kept, factor * cost.screening_cycles or None
    )


class SimulatedBoard:
    def __init__(self, info: BoardInfo) -> None:
        self._info = info

    def describe(self) -> BoardInfo:
        return self._info

    def recover(self) -> None:
        pass

    def acquire(self, cores: int, top_hz: float, pacing: Pacing = DEFAULT_PACING) -> None:
        pass

    def set_frequency(self, frequency_hz: float) -> float:
        return frequency_hz

    def core(self, index: int) -> Core:
        raise HardwareError("a simulated satellite has no core that could run real work")

    def usage(self) -> tuple[float, int]:
        return 0.0, 0

    def readings(self) -> list[Reading]:
        return []

    def release(self) -> None:
        pass


class ModelledWorkers:
    """The executor of a simulated agent."""

    def __init__(self, clock: SimulatedClock, costs: StripCosts, wake: Callable[[], None], load: Load) -> None:
        self._clock, self._costs, self._wake, self._load = clock, costs, wake, load
        self._cores = load.plan.satellites[load.satellite].cores
        self._free = deque(range(self._cores))
        self._waiting: deque[QueuedStrip] = deque()
        self._results: list[tuple[JobDone, Payload]] = []

    def start(self) -> None:
        pass

    def submit(self, strip: QueuedStrip) -> None:
        self._waiting.append(strip)
        self._clock.at(self._clock.now(), self._begin)  # Once all that come at this moment are here.

    def _begin(self) -> None:
        busy_cores = min(self._cores - len(self._free) + len(self._waiting), self._cores)
        while self._free and self._waiting:
            strip, now = self._waiting.popleft(), self._clock.now()
            raw = strip.read()
            camera = self._load.plan.camera
            outcome = self._costs(
                strip, len(raw) // row_bytes(camera) * camera.row_bits, strip.busy_cores or busy_cores
            )
            work, size, mode = outcome.work, outcome.size, "lossy" if strip.job.ratio > 1 else "lossless"
            done = JobDone(
                strip=strip.strip,
                attempt=strip.attempt,
                core=self._free.popleft(),
                arrived_s=strip.arrived_s,
                started_s=now,
                finished_s=now + work.busy_s * self._load.executor_hold_factor,
                work=work,
                size=size,
                mode=mode if outcome.is_kept else "discarded",
                discarded=not outcome.is_kept,
                screening_cycles=outcome.screening_cycles,
            )
            self._clock.at(done.finished_s, partial(self._finish, done, compressed(raw, size, outcome.psnr_db)))

    def _finish(self, done: JobDone, data: Payload) -> None:
        self._results.append((done, data))
        self._free.append(done.core)
        self._begin()
        self._wake()

    def results(self) -> list[tuple[JobDone, Payload]]:
        results, self._results = self._results, []
        return results

    def stop(self) -> None:
        self._waiting.clear()

    def join(self) -> None:
        pass
