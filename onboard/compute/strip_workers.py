"""The executor of a real agent: worker threads that compress real pixels on the board's cores."""

import math
from collections.abc import Callable
from functools import partial

from onboard.compute.workers import Workers, check_plugins
from onboard.dataplane.node import QueuedStrip
from onboard.drivers.boards.board import BoardDriver, Core
from protocol.messages.control import JobDone, Load


class StripWorkers:
    """A job of c cycles at the clock f takes a core S c / (f M) on the bench, so its result is held until then.

    As on a link, the time counts from when the job was due to start, and a late wake-up costs none. The codec needs
    numpy, so it is imported only when there is work: a satellite that only relays does without.
    """

    def __init__(self, board: BoardDriver, now: Callable[[], float], wake: Callable[[], None], load: Load) -> None:
        check_plugins(load.plan.onboard_plugins, load.plan.plugins)
        self._plan, self._now = load.plan, now
        self._cores = load.plan.satellites[load.satellite].cores
        self._shares, self._hold_factor = load.shares, load.executor_hold_factor
        self._workers: Workers[tuple[JobDone, bytes]] = Workers(board, self._cores, wake)
        self._free_s = [-math.inf] * self._cores
        self.results, self.stop, self.join = self._workers.results, self._workers.stop, self._workers.join
        if self._shares:
            from onboard.compute.compression import check_codec

            check_codec(self._plan.codec, {self._plan.effort, *(share.effort for share in self._shares)})

    def start(self) -> None:
        if self._shares:
            from onboard.compute.compression import warm_up

            camera = self._plan.camera
            rows = max(share.bits for share in self._shares) / camera.row_bits / self._cores
            ratio = max(self._shares, key=lambda share: share.bits).ratio
            self._workers.start(partial(warm_up, self._plan, ratio, min(math.ceil(rows), camera.height_px)))
            self._workers.results()  # Raises if a plug-in could not be loaded.

    def submit(self, strip: QueuedStrip) -> None:
        self._workers.submit(partial(self._compress_and_hold, strip, self._now()))

    def _compress_and_hold(
        self, strip: QueuedStrip, submitted_s: float, index: int, core: Core
    ) -> tuple[JobDone, bytes]:
        from onboard.compute.compression import compress

        done, data = compress(self._plan, self._now, strip, index, core)
        started_s = max(submitted_s, self._free_s[index])
        held_s = done.work.busy_s * self._hold_factor if done.work else 0.0
        self._free_s[index] = finished_s = max(started_s + held_s, done.finished_s)
        self._workers.stopping.wait(finished_s - self._now())
        return done.model_copy(update={"started_s": started_s, "finished_s": min(finished_s, self._now())}), data
