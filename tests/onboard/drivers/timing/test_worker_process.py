"""A real board's workers compute in processes of their own."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import psutil
import pytest

from ground.station import journal
from ground.station.staging import stage
from ground.station.station import Hooks, Station
from hil.imagery import open_tiles, synthetic_scene
from onboard.compute import encoding
from onboard.drivers.timing.worker_process import WorkerProcess
from protocol import codec
from protocol.base.errors import HardwareError
from protocol.base.priority import NICENESS
from protocol.messages.control import Conditions, Reserve, Stop
from protocol.messages.trials import Cutout, Setting, Trial, TrialDone
from tests.lone_agent import pinned_ring
from tests.plans import CAMERA, hand_plan
from tests.runs import eventually, is_gone

needs_two_cpus = pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="needs two CPUs to pin workers to"
)


@pytest.fixture
def process():
    with closing(WorkerProcess(counted=False)) as process:
        yield process


def test_a_process_codes_strips_as_one_encoder_here_would_and_survives_a_refusal(process):
    strips = [synthetic_scene(rows, 400, 3, 12, seed=rows) for rows in (300, 1, 40)]
    strips += [strips[0][::2, ::3], np.asfortranarray(strips[2])]
    encoder = codec.Encoder("zstd", 1, 12)
    for pixels in strips:
        with pytest.raises(codec.CodecError, match="at least 1, not 0"):
            process.time(partial(encoding.encode, pixels, "zstd", 1, 12, 0))
        encoded, cpu_s, cycles = process.time(partial(encoding.encode, pixels, "zstd", 1, 12, 7))
        assert encoded == encoder.encode(pixels, 7)
        assert 0 < cpu_s < process.cpu_s
        assert cycles is None


def test_a_process_loads_no_more_than_the_codec_needs(process):
    process.time(partial(encoding.warm_up, "zstd", None, 5, 8, 8, 3, 8, "u1"))
    packages, _, _ = process.time(partial(eval, "{name.split('.')[0] for name in __import__('sys').modules}"))
    assert packages & {"numpy", "pydantic", "zmq", "psutil"} == {"numpy"}


def test_a_signal_for_the_whole_service_does_not_end_a_process_before_its_agent(process):
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        assert process.time(partial(signal.raise_signal, number))[0] is None


def test_killing_a_process_fails_its_job_with_the_cause(process):
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(process.time, partial(time.sleep, 600))
        process.kill()
        with pytest.raises(HardwareError, match="ended with status -9; the board may be out of memory"):
            job.result()


def workers_of(ring):
    """vcgencmd is the agent's only other kind of child, and this tree has none."""
    return psutil.Process(ring.local[0].process.pid).children()


def start_trial(ring, duration_s):
    done = []
    ring.uplink.on_status = lambda _, __, entries: done.extend(e for e in entries if isinstance(e, TrialDone))
    tiles = ring.keep(open_tiles(None, CAMERA, 1))
    stage(ring.uplink, 0, ring.store, tiles)
    ring.uplink.ask({0: Reserve(cores=2, top_hz=1.8e9)})
    fields = {"camera": CAMERA, "tiles": tiles, "strips": [Cutout(tile=0, first_row=0, rows=48)]}
    setting = Setting(codec="zstd", effort=1, mode="ratio", ratio=5)
    ring.uplink.ask({0: Trial(number=0, frequency_hz=1.8e9, cores=2, duration_s=duration_s, setting=setting, **fields)})
    eventually(lambda: len(workers_of(ring)) == 2)
    return done


@needs_two_cpus
def test_each_worker_has_a_cpu_and_a_process_that_the_agent_accounts_for_and_ends(tmp_path):
    with pinned_ring(tmp_path) as ring:
        done, agent = start_trial(ring, 0.5), psutil.Process(ring.local[0].process.pid)
        assert ring.uplink.wait(lambda: len(done) == 2, 60)
        assert [part.error for part in done] == [None, None]
        workers = workers_of(ring)
        first, second = (worker.cpu_affinity() for worker in workers)
        assert len(first) == len(second) == 1
        assert first != second
        assert {worker.nice() for worker in workers} == {min(agent.nice() + NICENESS, 19)}
        assert not ring.uplink.refresh([0], 30)
        status = ring.uplink.contacts[0].status
        assert status.cpu_s > sum(cost.cpu_s for part in done for cost in part.costs)
        assert status.memory_bytes > sum(worker.memory_info().rss for worker in workers)
        ring.uplink.ask({0: Stop()})
        eventually(lambda: not workers_of(ring))


@needs_two_cpus
def test_busy_workers_do_not_outlive_a_killed_agent(tmp_path):
    with pinned_ring(tmp_path) as ring:
        start_trial(ring, 60)
        workers = workers_of(ring)
        ring.local[0].send_signal(signal.SIGKILL)
        eventually(lambda: all(map(is_gone, workers)))
        assert "Traceback" not in ring.local[0].log.read_text()


@needs_two_cpus
def test_an_agent_that_loses_a_worker_falls_safe_and_says_why(tmp_path):
    with pinned_ring(tmp_path) as ring:
        start_trial(ring, 60)
        workers_of(ring)[0].kill()
        assert ring.uplink.wait(lambda: ring.uplink.contacts[0].status.state == "safe", 60)
        assert "a worker's process ended" in ring.uplink.contacts[0].status.reason
        eventually(lambda: not workers_of(ring))


@needs_two_cpus
def test_a_plan_flies_on_pinned_workers(tmp_path):
    plan, entries = hand_plan(satellites=1, widths=[3, 3]), []
    with pinned_ring(tmp_path) as ring:
        tiles = ring.keep(open_tiles(None, CAMERA, 3))
        stage(ring.uplink, 0, ring.store, tiles)
        ended = Station(ring.uplink, plan, ring.store, tiles, Conditions(), Hooks(entries.append)).fly()
    assert (ended.failure, ended.abandoned) == (None, ())
    sizes = [entry.size for entry in entries if isinstance(entry, journal.Delivered)]
    assert sum(sizes) == pytest.approx(6 * CAMERA.image_bits / 8 / 4, rel=0.02)
