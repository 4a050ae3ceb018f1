"""Runs a calibration's trials on the cores that were reserved for it."""

import threading
from collections.abc import Callable

from onboard.compute.workers import Workers
from onboard.drivers.boards.board import BoardDriver
from protocol.base.errors import InputError
from protocol.messages.trials import Trial, TrialDone
from protocol.plan.tiles import TileStore, row_bytes


class TrialWorkers:
    def __init__(self, board: BoardDriver, cores: int, now: Callable[[], float], wake: Callable[[], None]) -> None:
        self._board, self._cores, self._now = board, cores, now
        self._workers: Workers[TrialDone] = Workers(board, cores, wake)
        self._together = threading.Barrier(1)
        self._parts_running = 0
        self.join = self._workers.join

    def begin(self, trial: Trial, tiles: TileStore) -> None:
        from onboard.compute.compression import check_codec, run_trial

        if trial.cores > self._cores:
            raise InputError(f"the trial needs {trial.cores} cores, and {self._cores} are reserved")
        if self._parts_running:
            raise InputError("the trial before it is still running")
        check_codec(trial.setting.codec, {trial.setting.effort})
        step, workers = row_bytes(trial.camera), self._workers
        strips = [tiles.read(trial.tiles[s.tile], s.first_row * step, s.rows * step) for s in trial.strips]
        self._board.set_frequency(trial.frequency_hz)
        self._parts_running = trial.cores
        self._together = together = threading.Barrier(max(trial.cores, 1))
        for _ in range(trial.cores):
            workers.submit(lambda _, core: run_trial(trial, strips, together, core, self._now, workers.stopping))

    def results(self) -> list[TrialDone]:
        results = self._workers.results()
        self._parts_running -= len(results)
        return results

    def stop(self) -> None:
        self._together.abort()
        self._workers.stop()
