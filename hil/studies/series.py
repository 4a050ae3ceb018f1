"""Runs several plans again and again, in turns, for `smec compare` and `smec sweep`. It resumes where it stopped.

In a simulation the plans of a round share a seed, which rises by one each round.

A command with other plans, images, boards or options is refused.
"""

import hashlib
import itertools
import tempfile
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ground.costs.embedded_profile import check_bench
from ground.costs.profile import Profile
from hil.bench.runner import Bench, Options, check_options, fly, open_bench, run_plan
from hil.calibration.progress import Forecast
from hil.output.observer import SILENT, Observer
from hil.output.outfolder import check_free
from hil.results.folder import Writer
from hil.results.run import Run
from hil.studies.batch import in_parallel
from hil.studies.logbook import LOGBOOK, Setup, StudyLog
from hil.studies.metrics import Finished
from hil.testbed import Testbed, load_testbed
from protocol.base.errors import InputError, SmecError
from protocol.base.notices import info
from protocol.plan import Plan

RUNS = "runs"


@dataclass(frozen=True)
class Design:
    """`plans` are named by words that suit a folder. Paced cores keep the speed that they have in `profile`.

    With `one_scale`, all plans get the most boards and the largest time scale that any of them needs.
    Simulated runs go to `workers` processes or to a Dask `scheduler`, and leave files only with `keeps_simulated`.
    """

    plans: Mapping[str, Plan]
    repeats: int
    options: Options
    profile: Profile | None = None
    one_scale: bool = False
    keeps_simulated: bool = False
    workers: int | None = None
    scheduler: str | None = None

    def recipe(self) -> str:
        """A digest of all that must be the same to resume. More repeats only add rounds, so they are no part of it."""
        options, digest = self.options, hashlib.sha256()
        for name, plan in self.plans.items():
            digest.update(f"{name} {plan.model_dump_json(exclude={'solve_s'})}".encode())
        testbed = load_testbed(options.testbed).board if options.testbed else None
        speeds = self.profile and [board.host_speed for board in self.profile.boards]
        rest = replace(options, testbed=None, images=None), testbed, _sizes(options.images), speeds
        digest.update(repr(rest).encode())
        return digest.hexdigest()


def _sizes(images: Path | None) -> list[tuple[str, int]] | None:
    if images is None:
        return None
    paths = sorted(images.iterdir()) if images.is_dir() else [images]
    return [(path.name, path.stat().st_size) for path in paths if path.is_file()]


class Turn(NamedTuple):
    round: int
    name: str

    @property
    def folder(self) -> str:
        return f"{RUNS}/{self.name}-{self.round}"


def turns(names: Sequence[str], repeats: int) -> Iterator[Turn]:
    """Each round starts one plan later, so that drift and heat fall on all alike."""
    for turn in range(repeats):
        for place in range(len(names)):
            yield Turn(turn + 1, names[(turn + place) % len(names)])


def check_folder(out: Path, own_names: tuple[str, ...]) -> None:
    """Refuses, before any planning, a folder that holds other results and no study to resume."""
    if not (out / LOGBOOK).is_file():
        check_free(out, (*own_names, RUNS))


class RunSeries:
    """A run counts once the logbook has it. One that was interrupted is set aside, and flown again."""

    def __init__(self, design: Design, out: Path, own_names: tuple[str, ...], observer: Observer = SILENT) -> None:
        self._design, self._out, self._observer = design, out, observer
        testbed = load_testbed(design.options.testbed) if design.options.testbed else Testbed()
        for plan in design.plans.values():
            check_options(plan, design.options)
            testbed.check_ring(len(plan.satellites))
        self._logbook = StudyLog(out, design.recipe(), (RUNS, *own_names))
        done = {(run.round, run.name) for run in self._logbook.runs}
        self._left = [turn for turn in turns(list(design.plans), design.repeats) if turn not in done]
        self.repeats = max([design.repeats, *(run.round for run in self._logbook.runs)])
        self.total = len(done) + len(self._left)
        if not self._left and all((out / name).exists() for name in own_names):
            raise InputError(
                f"{out / LOGBOOK} exists already, and its runs are all done; choose another --out, or add "
                "--repeats. Nothing was changed"
            )

    @property
    def runs(self) -> list[Finished]:
        """In the order in which they were run. The list grows."""
        return self._logbook.runs

    @property
    def setup(self) -> Setup:
        if self._logbook.setup is None:
            raise SmecError("the study has not begun")
        return self._logbook.setup

    def run(self) -> Generator[Finished, None, None]:
        """Yields each further run as it enters the logbook. Close the iterator to take the ring down."""
        if self._logbook.runs:
            self._observer.notice(info("resuming-study", done=len(self._logbook.runs), total=self.total))
        if not self._left:
            return
        with closing(self._simulate() if self._design.options.simulate else self._fly()) as runs:
            for run in runs:
                self._logbook.add(run)
                yield run

    def _options(self, turn: Turn) -> Options:
        """The plans of a round share a seed."""
        options = self._design.options
        return replace(options, seed=options.seed + turn.round - 1) if options.simulate else options

    def _simulate(self) -> Generator[Finished, None, None]:
        design = self._design
        if self._logbook.setup is None:
            self._logbook.begin(Setup(recipe=design.recipe(), imagery="none: a simulated run has no pixels"))
        out = self._out if design.keeps_simulated else None
        jobs = [_Simulation(turn, design.plans[turn.name], self._options(turn), out) for turn in self._left]
        yield from in_parallel(_simulate, jobs, design.workers, design.scheduler, self._observer, "runs")

    def _fly(self) -> Generator[Finished, None, None]:
        design, forecast = self._design, Forecast((RUNS, turn.name) for turn in self._left)
        with closing(_Benches(design, self._observer)) as benches:
            setup = self._logbook.setup or self._begin(benches)
            for turn in self._left:
                number, name, left_s = len(self.runs) + 1, turn.name, forecast.left_s
                self._observer.notice(
                    info("study-run", number=number, runs=self.total, turn=turn.round, name=name, left_s=left_s)
                )
                began_s, plan = time.monotonic(), design.plans[turn.name]
                bench = benches.for_plan(plan)
                with closing(Writer(_cleared(self._out / turn.folder))) as writer:
                    fly(bench, plan, writer, self._options(turn), setup.scales[turn.name], design.profile)
                if writer.error:
                    raise SmecError(f"the study was stopped: {writer.error.strerror}. The same command resumes it")
                yield _finished(turn, Run(writer.folder), is_kept=True)
                forecast.done((RUNS, turn.name), time.monotonic() - began_s)

    def _begin(self, benches: "_Benches") -> Setup:
        design = self._design
        scales = {}
        for name, plan in design.plans.items():
            bench = benches.for_plan(plan)
            scales[name] = bench.choose_scale(plan, design.options.time_scale, design.profile)
        if design.one_scale:
            most = max(scales.values(), key=lambda scale: scale.boards)
            slowest = max(scales.values(), key=lambda scale: scale.time_scale)
            shared = most._replace(time_scale=slowest.time_scale, time_scale_chosen_by=slowest.time_scale_chosen_by)
            scales = {name: shared._replace(boards_needed=own.boards_needed) for name, own in scales.items()}
        setup = Setup(recipe=design.recipe(), imagery=bench.images, synthetic=bench.is_synthetic, scales=scales)
        self._logbook.begin(setup)
        return setup


class _Benches:
    """One ring at a time. It is brought up again only for a plan with another size of ring, source or camera."""

    def __init__(self, design: Design, observer: Observer) -> None:
        self._options, self._observer, self._stack = design.options, observer, ExitStack()
        by_images = sorted(design.plans.values(), key=lambda plan: plan.images)
        self._largest = {self._needs(plan): plan for plan in by_images}
        self._open: dict[object, Bench] = {}

    @staticmethod
    def _needs(plan: Plan) -> object:
        return len(plan.satellites), plan.sources, plan.camera

    def for_plan(self, plan: Plan) -> Bench:
        if (needs := self._needs(plan)) not in self._open:
            self.close()
            opening = open_bench(self._largest[needs], self._options, self._observer)
            self._open = {needs: self._stack.enter_context(opening)}
        bench = self._open[needs]
        if plan.profile:
            check_bench(plan, [description.board for description in bench.ring.descriptions])
        return bench

    def close(self) -> None:
        self._open = {}
        self._stack.close()


class _Simulation(NamedTuple):
    """`out` is the study's folder, if the run's files are to be kept."""

    turn: Turn
    plan: Plan
    options: Options
    out: Path | None


def _simulate(job: _Simulation) -> Finished:
    with tempfile.TemporaryDirectory(prefix="smec-study-") as scratch:
        folder = _cleared((job.out or Path(scratch)) / job.turn.folder)
        return _finished(job.turn, run_plan(job.plan, folder, job.options), is_kept=job.out is not None)


def _finished(turn: Turn, run: Run, is_kept: bool) -> Finished:
    if is_kept:
        run.save()
    return Finished.of(turn.name, turn.round, turn.folder if is_kept else None, run.outcome)


def _cleared(folder: Path) -> Path:
    """What an interrupted run left there is kept under another name."""
    if folder.exists():
        names = (folder.with_name(f"{folder.name}.interrupted-{number}") for number in itertools.count(1))
        folder.rename(next(name for name in names if not name.exists()))
    return folder
