"""What a worker does: compresses a strip for a run, or repeats one for a trial. It needs numpy."""

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onboard.compute import encoding, screening
from onboard.compute.memory import touch_memory
from onboard.dataplane.node import QueuedStrip
from onboard.drivers.boards.board import Core
from protocol import codec
from protocol.base.errors import InputError
from protocol.base.record import CodecName
from protocol.codec import names
from protocol.codec.interface import NamedCodec
from protocol.messages.control import JobDone
from protocol.messages.hardware import Work
from protocol.messages.trials import Cost, Setting, Trial, TrialDone
from protocol.plan import Camera, Plan
from protocol.plan.segmentation import Job
from protocol.plan.tiles import row_bytes

PROGRESS_MARKS = 100
DISCARDED = b"\0"  # Goes down in place of the strip.

Now = Callable[[], float]


def check_codec(name: CodecName, efforts: set[int | None]) -> None:
    """Refuses a codec or an effort that this agent cannot use, without running any plug-in's code."""
    for effort in efforts:
        if problem := names.effort_problem(name, effort):
            raise InputError(problem)
    if name in names.STANDARD:
        NamedCodec(name, None, 8)  # Refused now if imagecodecs is missing.


def _pixels(data: bytes, camera: Camera) -> NDArray[Any]:
    if not data or len(data) % row_bytes(camera):
        raise InputError(f"{len(data)} bytes are not whole rows of {row_bytes(camera)}")
    return np.frombuffer(data, camera.dtype).reshape(-1, camera.width_px, camera.bands)


def warm_up(plan: Plan, ratio: float, rows: int, core: Core) -> None:
    camera = plan.camera
    if plan.screening:
        core.rehearse(partial(screening.load, plan.screening))
    core.rehearse(partial(touch_memory, rows * row_bytes(camera)))
    strip = rows, camera.width_px, camera.bands, camera.bits_per_sample, camera.dtype
    core.rehearse(partial(encoding.warm_up, plan.codec, plan.effort, ratio, *strip))


def compress(plan: Plan, now: Now, task: QueuedStrip, index: int, core: Core) -> tuple[JobDone, bytes]:
    """Returns as soon as the result is there. Holding it back is the caller's work."""
    started_s = now()
    outcome: dict[str, Any]
    try:
        data, work, outcome = _screen_and_encode(plan, task.job, _pixels(task.read(), plan.camera), core)
        outcome |= {"work": work.model_copy(update={"wall_s": now() - started_s}), "size": len(data)}
    except (InputError, OSError, MemoryError) as error:
        data, outcome = b"", {"error": str(error) or type(error).__name__}
    done = JobDone(
        strip=task.strip,
        attempt=task.attempt,
        core=index,
        arrived_s=task.arrived_s,
        started_s=started_s,
        finished_s=now(),
        **outcome,
    )
    return done, data


def _screen_and_encode(plan: Plan, job: Job, pixels: NDArray[Any], core: Core) -> tuple[bytes, Work, dict[str, Any]]:
    """What to send, what it cost, and what else the log is to say."""
    screened = None
    if plan.screening:
        is_kept, screened = core.run(partial(screening.keeps, plan.screening, pixels), job.frequency_hz)
        if not is_kept:
            return DISCARDED, screened, {"mode": "discarded", "discarded": True, "screening_cycles": screened.cycles}
    effort = plan.effort if job.effort is None else job.effort
    encode = partial(encoding.encode, pixels, plan.codec, effort, plan.camera.bits_per_sample, job.ratio)
    encoded, work = core.run(encode, job.frequency_hz)
    outcome = {"mode": encoded.mode, "note": encoded.note, "screening_cycles": screened and screened.cycles}
    return encoded.data, _both(screened, work) if screened else work, outcome


def _both(first: Work, second: Work) -> Work:
    cycles = None if first.cycles is None or second.cycles is None else first.cycles + second.cycles
    sums = {"cpu_s": first.cpu_s + second.cpu_s, "busy_s": first.busy_s + second.busy_s, "cycles": cycles}
    return second.model_copy(update=sums)


def run_trial(
    trial: Trial, strips: Sequence[bytes], together: threading.Barrier, core: Core, now: Now, stopping: threading.Event
) -> TrialDone:
    """One core's part. As in a run, each strip's first guess comes from the different strip before it.

    The first of those is a warm-up, and is not counted. `together` has a party for each of the trial's cores.
    """
    if trial.screening:
        return _time_screening(trial.screening, trial, strips, core, now)
    depth, count = trial.camera.bits_per_sample, len(strips)
    costs: dict[int, Cost] = {}
    unscored: dict[int, codec.Encoded] = {}
    try:
        pixels = [_pixels(data, trial.camera) for data in strips]
        jobs = [_job(strip, trial.setting, depth) for strip in pixels]
        first = together.wait() * count // trial.cores
        core.rehearse(partial(touch_memory, max(map(len, strips))))
        core.rehearse(partial(jobs[first - 1], afresh=True))
        together.wait()
        started_s, busy_s = now(), 0.0
        progress = [(started_s, busy_s)]
        for turn in itertools.count(first):
            stopping.wait(trial.rest_s)
            index = turn % count
            # In a run, a strip has just been read or received, and is still in the caches.
            job = _job(pixels[index].copy(), trial.setting, depth) if trial.rest_s else jobs[index]
            began_s = now()
            encoded, work = core.run(job, trial.frequency_hz)
            finished_s = now()
            cost = Cost(
                **trial.strips[index].model_dump(),
                cpu_s=work.cpu_s,
                busy_s=work.busy_s,
                wall_s=finished_s - began_s,
                cycles=work.cycles,
                sent_bytes=len(encoded.data),
                lossless=encoded.mode == "lossless",
                host_speed=work.host_speed,
            )
            if not trial.duration_s:
                unscored[index] = encoded
            costs[index] = costs[index].plus(cost) if index in costs else cost
            busy_s += work.busy_s
            if trial.duration_s and finished_s >= progress[-1][0] + trial.duration_s / PROGRESS_MARKS:
                progress.append((finished_s, busy_s))
            if stopping.is_set():
                raise InputError("the trial was stopped")
            if finished_s - started_s >= trial.duration_s if trial.duration_s else len(costs) == count:
                break
        # Only now, since decoding between two jobs would leave the caches as no run does.
        for index, encoded in unscored.items():
            psnr_db = _score(pixels[index], encoded, trial.setting, depth)
            costs[index] = costs[index].model_copy(update={"psnr_db": psnr_db})
    except threading.BrokenBarrierError:
        return TrialDone(number=trial.number, started_s=now(), finished_s=now())  # Another core has the reason.
    except (InputError, MemoryError) as error:
        together.abort()
        return TrialDone(number=trial.number, started_s=now(), finished_s=now(), error=str(error) or "out of memory")
    return TrialDone(
        number=trial.number,
        started_s=started_s,
        finished_s=finished_s,
        applied_hz=work.applied_hz,
        costs=tuple(costs.values()),
        progress=(*progress, (finished_s, busy_s)),
    )


def _time_screening(step: str, trial: Trial, strips: Sequence[bytes], core: Core, now: Now) -> TrialDone:
    jobs = [partial(screening.keeps, step, _pixels(data, trial.camera)) for data in strips]
    core.rehearse(jobs[-1])
    started_s, costs = now(), []
    for cutout, job in zip(trial.strips, jobs, strict=True):
        time.sleep(trial.rest_s)
        began_s = now()
        _, work = core.run(job, trial.frequency_hz)
        spent = work.model_dump(include={"cpu_s", "busy_s", "cycles", "host_speed"})
        costs.append(Cost(**cutout.model_dump(), **spent, wall_s=now() - began_s, sent_bytes=1))
    return TrialDone(number=trial.number, started_s=started_s, finished_s=now(), costs=tuple(costs))


def _job(pixels: NDArray[Any], setting: Setting, bits_per_sample: int) -> "partial[codec.Encoded]":
    how = setting.codec, setting.effort, bits_per_sample, setting.ratio
    return partial(encoding.encode, pixels, *how, step=setting.step, raw=setting.mode == "raw")


def _score(pixels: NDArray[Any], encoded: codec.Encoded, setting: Setting, bits_per_sample: int) -> float | None:
    if encoded.mode == "lossless":
        return None
    decoded = encoding.opened(setting.codec, setting.effort, bits_per_sample).decode(encoded.data, like=pixels)
    return codec.psnr_db(pixels, decoded, bits_per_sample)
