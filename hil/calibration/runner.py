"""Calibrates from start to end: checks the input, brings up the agents, takes the samples and writes the profile."""

import hashlib
import platform
import time
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ground.costs.profile import BoardProfile, Imagery, Profile
from ground.costs.samples import Sample
from ground.scenario import Scenario
from ground.station.staging import stage
from hil.bench.external_meters import check_meters, external_meters
from hil.bench.plugins import check_meter_files
from hil.bench.ring import Ring, open_ring
from hil.calibration import heat, screening
from hil.calibration.checkpoint import Checkpoint, check_output
from hil.calibration.progress import Forecast, Work
from hil.calibration.recipe import FULL, Depth, Request, Step, clocks_hz, identity, spread, steps_for
from hil.calibration.relay import CHUNKS_BYTES, measure_relay
from hil.calibration.tables import tabulate
from hil.calibration.targets import Target, lay_out_bench, mission_of, request_for, widths_of
from hil.calibration.trials import Session, run_lanes
from hil.imagery.footprint_tiles import tiles_under
from hil.imagery.placement import scanned_tasks
from hil.output.observer import SILENT, Observer
from hil.testbed import Testbed
from protocol import codec
from protocol.base import plugins
from protocol.base.errors import SmecError
from protocol.base.notices import info, warning
from protocol.plan import Camera
from protocol.plan.tiles import row_bytes

TILES_SEEN = 4  # For each tile that is kept, so that those kept come from further apart.
TILE_BYTES = 2**30
SMALL_TILES_BYTES, MOST_TILES = 32 * 2**20, 64  # A small camera sees little of a scene, so more of its tiles are kept.
FINE_STEP = 1.0  # Stands for a tile that lossless coding takes past the reference ratio.


def calibrate(
    scenario: Scenario,
    out: Path,
    testbed: Testbed | None = None,
    images: Path | None = None,
    board: str | None = None,
    depth: Depth = FULL,
    restart: bool = False,
    observer: Observer = SILENT,
    heat_s: float | None = None,
) -> Profile:
    """Writes the profile to `out`. Samples that an interrupted calibration left beside it are not taken again.

    The boards are measured on the images that a run would capture, so on the pixels under an area if there is one.
    With `heat_s`, each board then heats and cools for that long in all. An interrupted heating starts again.
    """
    earlier = check_output(out, restart)
    mission, camera = mission_of(scenario), scenario.camera.image
    count, areas = sum(widths_of(mission)), scanned_tasks(mission.tasks, camera)
    wanted, seen = _tile_counts(depth, camera, count)
    tiles = tiles_under(areas, camera, count, images, most=seen if images else min(wanted, depth.tiles))
    for notice in tiles.notices:
        observer.notice(notice)
    request = request_for(scenario, mission, depth)
    targets, agents, bench = lay_out_bench(scenario, mission.satellites, request, testbed or Testbed(), board)
    observer.notice(info("calibrating", boards=[target.name for target in targets]))
    # A paced host's power does not follow the clocks that it emulates, so it says nothing of them.
    metered = [entry for entry in bench.board if entry.virtual or entry.clocks != "paced"]
    for entry in bench.board:
        if entry.external_meter and entry not in metered:
            observer.notice(warning("meter-paced", board=entry.name))
    check_meters(bench)
    if step := scenario.screening.step:
        task_images = tiles_under(areas, camera, count, images, most=min(count, screening.MOST_IMAGES))
        screened = screening.kept_of(step, task_images, request.strip_rows)
    with open_ring(agents, bench, board) as ring, external_meters(ring, metered, observer):
        check_meter_files(bench, ring.descriptions)
        kept = spread(range(len(tiles)), wanted)
        digests = ring.keep(tile for index, tile in enumerate(tiles) if index in kept)
        imagery = Imagery(
            description=tiles.description if len(kept) == len(tiles) else f"{len(kept)} of {tiles.description}",
            synthetic=tiles.synthetic,
            files=tuple(file.name for file in tiles.files),
            tiles=tuple(digests),
        )
        observer.notice(info("images", description=imagery.description))
        checkpoint = Checkpoint(out, _blank_profile(ring, targets, imagery), earlier)
        timed = [screening.time_step(ring, target, step, digests) for target in targets] if step else []
        try:
            _Campaign(ring, targets, digests, checkpoint).run(observer)
            traces = heat.record_heat(ring, targets, digests, heat_s, observer) if heat_s else {}
        except BaseException:
            with suppress(OSError):
                checkpoint.save()
            raise
    raw = checkpoint.profile
    boards = tuple(tabulate(b, camera, target.request.cpu) for b, target in zip(raw.boards, targets, strict=True))
    if step:
        pairs = zip(boards, timed, strict=True)
        boards = tuple(screening.with_screening(each, camera, step, screened, costs) for each, costs in pairs)
    boards = tuple(heat.with_heat(each, traces.get(place, ())) for place, each in enumerate(boards))
    profile = raw.model_copy(update={"boards": boards, "complete": True})
    checkpoint.finish(profile)
    return profile


def _tile_counts(depth: Depth, camera: Camera, images: int) -> tuple[int, int]:
    """How many tiles to keep, and among how many to spread them: at least all that a run of the task would use."""
    size = row_bytes(camera) * camera.height_px
    small = min(SMALL_TILES_BYTES // size, MOST_TILES)
    kept = max(min(depth.tiles, TILE_BYTES // size), small, 2)
    return kept, max(kept, min(max(depth.tiles * TILES_SEEN, images), TILES_SEEN * TILE_BYTES // size))


def _blank_profile(ring: Ring, targets: Sequence[Target], imagery: Imagery) -> Profile:
    boards, recipe = [], hashlib.sha256("".join(imagery.tiles).encode())
    for target in targets:
        description = ring.descriptions[target.agents[0]]
        board, meter = description.board, description.board.meter
        if not board.is_paced and not (board.policies and board.policies[0].levels_hz):
            fix = "; ".join(board.problems) or 'set clocks = "paced" for it'
            raise SmecError(f"board {target.name} has no frequency levels to calibrate: {fix}")
        boards.append(
            BoardProfile(
                name=target.name,
                satellites=target.satellites,
                info=board,
                software=description.software,
                power_label=meter.label if meter else "modelled",
            )
        )
        # A reboot changes a host's id, and the clock that it reports may wander; neither stops a resume.
        lasting = board.model_dump(include={"model", "cores", "frequency_control", "policies", "power_mode"})
        same = (target.name, target.satellites, target.request, lasting, meter and meter.covers, description.software)
        recipe.update(repr(same).encode())
    request = targets[0].request
    if digests := plugins.digests(request.plugins):
        recipe.update(repr(digests).encode())
    return Profile(
        plugins=digests,
        complete=False,
        quick=request.depth != FULL,
        created=datetime.now(timezone.utc).isoformat(timespec="seconds"),
        recipe=recipe.hexdigest(),
        camera=request.camera,
        strip_rows=request.strip_rows,
        imagery=imagery,
        software={"python": platform.python_version(), "smec-testbed": version("smec-testbed")},
        boards=tuple(boards),
    )


class _Campaign:
    """All that is left to measure. Boards on different machines are measured side by side."""

    def __init__(self, ring: Ring, targets: Sequence[Target], tiles: Sequence[str], checkpoint: Checkpoint) -> None:
        self._ring, self._targets, self._tiles, self._checkpoint = ring, targets, tiles, checkpoint
        self._sessions: dict[int, Session] = {}
        self._steps: list[list[Step]] = []
        self._flights: list[tuple[int, int, int]] = []
        quality_step, total = _quality_step(ring, targets[0].request, tiles), 0
        for board, target in enumerate(targets):
            steps = steps_for(target.request, ring.descriptions[target.agents[0]].board, len(tiles), quality_step)
            done = set(map(identity, checkpoint.samples[board]))
            self._steps.append([step for step in steps if identity(step) not in done])
            depth = target.request.depth
            repeats = range(depth.repeats if depth.relay_s and len(ring.descriptions) > 1 else 0)
            flights = [(repeat, chunk_bytes) for repeat in repeats for chunk_bytes in CHUNKS_BYTES]
            flown = {(sample.repeat, sample.chunk_bytes) for sample in checkpoint.relay_samples[board]}
            self._flights += [(board, *flight) for flight in flights if flight not in flown]
            total += len(steps) + len(flights)
        tasks = [self._task(board, step) for board, steps in enumerate(self._steps) for step in steps]
        tasks += [(None, "relay")] * len(self._flights)
        self._forecast, self._total = Forecast(tasks), total

    def _machine(self, board: int) -> Hashable:
        """Virtual boards have hosts of their own, but share this machine's cores."""
        agent, hosts = self._targets[board].agents[0], [item.board.host_id for item in self._ring.descriptions]
        return "here" if hosts[agent] in {hosts[n] for n in self._ring.local} else hosts[agent]

    def _task(self, board: int, step: Step) -> Work:
        kind = step.frequency_hz if step.sweep == "level" else (step.setting.codec, step.setting.effort)
        return self._machine(board), (board, step.sweep, kind)

    @property
    def _done(self) -> int:
        return self._total - self._forecast.left.total()

    def _finish(self, task: Work, seconds: float) -> None:
        self._forecast.done(task, seconds)
        self._advance(self._done, info("time-left", left_s=self._forecast.left_s or 0.0))

    def run(self, observer: Observer) -> None:
        if self._done:
            observer.notice(info("resuming", done=self._done, total=self._total))
        boards = [board for board, steps in enumerate(self._steps) if steps]
        for board in boards:
            stage(self._ring.uplink, self._targets[board].agents[0], self._ring.store, self._tiles)
        with observer.counting("trials", self._total, self._done) as self._advance:
            self._run_trials(boards)
            self._run_flights()

    def _run_trials(self, boards: Sequence[int]) -> None:
        uplink = self._ring.uplink
        machines = dict.fromkeys(map(self._machine, boards))
        lanes = [self._lane([board for board in boards if self._machine(board) == key]) for key in machines]

        def tell_of_cooling() -> None:
            if cooling := [uplink.name(n) for n, session in self._sessions.items() if session.cooling]:
                self._advance(self._done, info("cooling", board=cooling[0]))

        run_lanes(uplink, self._sessions, lanes, tell_of_cooling)

    def _lane(self, boards: Sequence[int]) -> Iterator[None]:
        for board in boards:
            target = self._targets[board]
            agent = target.agents[0]
            session = Session(
                self._ring.uplink, agent, self._ring.descriptions[agent].board, target.request, self._tiles
            )
            self._sessions[agent] = session
            yield from session.take(self._steps[board], partial(self._keep, board))
            del self._sessions[agent]

    def _keep(self, board: int, step: Step, attempts: list[Sample], seconds: float) -> None:
        self._checkpoint.add(board, samples=attempts)
        self._finish(self._task(board, step), seconds)

    def _run_flights(self) -> None:
        requests = {agent: target.request for target in self._targets for agent in target.agents}
        tops_hz = [
            clocks_hz(requests.get(agent, self._targets[0].request), description.board)[-1]
            for agent, description in enumerate(self._ring.descriptions)
        ]
        for board, repeat, chunk_bytes in self._flights:
            target, began_s = self._targets[board], time.monotonic()
            samples = measure_relay(
                self._ring, target.agents[0], tops_hz, repeat, chunk_bytes, target.request.depth.relay_s
            )
            self._checkpoint.add(board, relayed=samples)
            self._finish((None, "relay"), time.monotonic() - began_s)


def _quality_step(ring: Ring, request: Request, tiles: Sequence[str]) -> float:
    """The quantiser step for the sweep at fixed quality: the tiles' median for the reference ratio."""
    camera, steps = request.camera, []
    encoder = codec.Encoder("zstd", None, camera.bits_per_sample)
    for tile in tiles:
        first_row = (camera.height_px - request.thin_rows) // 2
        data = ring.store.read(tile, first_row * row_bytes(camera), request.thin_rows * row_bytes(camera))
        pixels = np.frombuffer(data, camera.dtype).reshape(-1, camera.width_px, camera.bands)
        steps.append(encoder.encode(pixels, request.reference.ratio).step or FINE_STEP)
    return float(f"{np.median(steps):.2g}")
