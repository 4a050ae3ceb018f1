"""How well a profile predicts latency on another scene: `python -m benchmarks.prediction SCENES`.

For each pair of scenes it calibrates on the first, plans from that profile, and flies the plan several times on the
second. A run's latency is its median frame's, and its worst frame's. Errors are (predicted - observed) / observed.
Beside them stand two predictors that should fail: in one compression takes no time, and in the other twice the cycles.
It needs a quiet machine.

A profile cannot know a scene that it has not seen. So first the scenes' whole images are coded in turn, in this one
process, and each scene's cost is given as a multiple of the mean. A pair that names one scene twice has no such error.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import cycle
from pathlib import Path
from statistics import fmean, median
from typing import Any

import psutil

from ground.planning import make_plan
from ground.prediction import predict
from ground.prediction.latency import predict_latency
from ground.scenario import Scenario, scenario_from_dict, with_values
from hil.bench.runner import Options, fly, open_bench
from hil.calibration.recipe import FULL, QUICK
from hil.calibration.runner import calibrate
from hil.imagery import open_tiles
from hil.results.folder import Writer
from hil.results.run import Run
from protocol import codec
from protocol.base.priority import use_one_math_thread
from protocol.plan import Plan

# The paper's scenario with a quarter of the pixels, and link rates and powers to match.
SCENARIO = {
    "task": {"frame_widths": [6, 10, 12, 8, 0, 10, 4, 9] * 2},
    "ring": {"satellites": 5, "destination": 2},
    "camera": {"width_px": 960, "height_px": 540, "gsd_m": 1.0},
    "cpu": {"max_frequency_ghz": 0.45, "core_power_w": 2.5},
    "isl": {"rate_gbps": 2.5, "power_w": 15, "eta": 0.1},
    "downlink": {"rate_gbps": 0.54, "power_w": 2.5},
}
PAIRS = (
    ("urban_santa_monica_naip_patchwork.png", "volcanoes_cascades_landsat8.png"),
    ("forest_yellowstone_neon.png", "urban_palm_springs_naip_patchwork.png"),
    ("cloud_sea_guangdong_landsat8.png", "urban_santa_monica_naip_patchwork.png"),
    ("arid_karoo_sentinel2.png", "forest_virginia_naip.png"),
)
ONLY_FOR_PLANS = {"judges": False, "relay_s": 0.0}  # Leaves out the trials that no prediction here rests on.
# The least-energy plan keeps its CPUs 95 % busy, so its queues magnify an error in cycles. A bound leaves them room.
BOUNDS_S = {"least-energy": None, "bounded": 0.4}
MEAN_WITHIN_PCT, SINGLE_WITHIN_PCT = 5, 10
SCENE_ROUNDS = 300
FRAMES = {"median": median, "worst": max}


def others_cpu_s() -> float:
    """What the rest of the machine has used so far."""
    times, own = psutil.cpu_times(), psutil.Process()
    ours_s = sum(sum(process.cpu_times()[:4]) for process in (own, *own.children(recursive=True)))
    return float(sum(times) - times.idle - getattr(times, "iowait", 0) - ours_s)


def scene_costs(scenario: Scenario, scenes: Sequence[Path]) -> dict[str, float]:
    camera, ratio = scenario.camera.image, scenario.compression.max_ratio
    coders = [(codec.Encoder(), cycle(open_tiles(scene, camera, SCENE_ROUNDS))) for scene in scenes]
    taken_s = [0.0] * len(scenes)
    for _ in range(SCENE_ROUNDS):
        for index, (encoder, tiles) in enumerate(coders):
            pixels, started_s = next(tiles).copy(), time.thread_time()
            encoder.encode(pixels, ratio)
            taken_s[index] += time.thread_time() - started_s
    return {scene.name: round(seconds / fmean(taken_s), 3) for scene, seconds in zip(scenes, taken_s, strict=True)}


def errors_pct(pairs: Sequence[tuple[float, float]]) -> dict[str, Any]:
    """From the predicted and the observed figure of each run."""
    predicted, observed = zip(*pairs, strict=True)
    return {
        "of_mean": round(100 * (fmean(predicted) / fmean(observed) - 1), 1),
        "of_runs": [round(100 * (each / seen - 1), 1) for each, seen in pairs],
    }


def judge(runs: Sequence[Run]) -> dict[str, Any]:
    plan = runs[0].log.plan
    halved = plan.model_copy(update={"boards": (plan.boards or 1.0) / 2})
    predictors = {
        "profile": runs[0].header.predicted_latency_s,
        "no_compression": predict_latency(plan, lambda _: 0.0),
        "twice_the_cycles": predict(halved).timing.latency_s,
    }
    observed_s = [[frame.latency_s for frame in run.frames if frame.latency_s] for run in runs]
    errors = {
        f"{name}_{which}": errors_pct([(pick(filter(None, predicted_s)), pick(seen_s)) for seen_s in observed_s])
        for name, predicted_s in predictors.items()
        for which, pick in FRAMES.items()
    }
    # Tells a wrong cost from a late host: the run's own job times, replayed through the plan's queues.
    punctual_s = [[f.latency_s - (f.host_delay_s or 0) for f in run.frames if f.latency_s] for run in runs]
    usual_s = median(filter(None, predictors["profile"]))
    errors["profile_median_without_host_delay"] = errors_pct([(usual_s, median(seen_s)) for seen_s in punctual_s])
    errors["cycles"] = errors_pct(
        [
            (sum(row.predicted_cycles for row in run.satellites), sum(row.cycles or 0 for row in run.satellites))
            for run in runs
        ]
    )
    if runs[0].meters:
        energies = [(run.outcome.predicted_energy_j.processing, run.outcome.energy_j.processing) for run in runs]
        errors["processing_j"] = errors_pct([(each, seen) for each, seen in energies if each and seen])
    return {
        "boards": plan.boards,
        "time_scale": plan.time_scale,
        "complete_runs": sum(run.outcome.complete for run in runs),
        "median_latency_s": round(fmean(map(median, observed_s)) / runs[0].header.time_scale, 4),
        "host_share_of_latency": [round(run.host.share_of_latency or 0.0, 3) for run in runs],
        "errors_pct": errors,
    }


def fly_repeatedly(plan: Plan, scene: Path, arguments: argparse.Namespace, folder: Path) -> list[Run]:
    options, folders = Options(images=scene, board=arguments.board), []
    with open_bench(plan, options) as bench:
        scale = bench.choose_scale(plan, arguments.time_scale)
        for turn in range(arguments.repeats):
            with closing(Writer(folder / f"run-{turn}")) as writer:
                fly(bench, plan, writer, options, scale)
            folders.append(writer.folder)
    return list(map(Run, folders))


def measure(
    scenario: Scenario, pair: Sequence[str], arguments: argparse.Namespace, folder: Path
) -> Iterator[dict[str, Any]]:
    """One calibration, and a result for each plan from it."""
    folder.mkdir(parents=True)
    began_s, before_s = time.monotonic(), others_cpu_s()
    calibrated_on, flown_on = (arguments.scenes / name for name in pair)
    depth = (FULL if arguments.full else QUICK).model_copy(update=ONLY_FOR_PLANS)
    profile = calibrate(scenario, folder / "profile.json", None, calibrated_on, arguments.board, depth)
    calibration_s = time.monotonic() - began_s
    for name in arguments.plan or BOUNDS_S:
        plan = make_plan(with_values(scenario, {"task.max_latency_s": BOUNDS_S[name]}), profile=profile)
        yield {
            "calibrated_on": calibrated_on.name,
            "flown_on": flown_on.name,
            "plan": name,
            **judge(fly_repeatedly(plan, flown_on, arguments, folder / name)),
            "calibration_s": round(calibration_s),
            "cores_used_by_others": round((others_cpu_s() - before_s) / (time.monotonic() - began_s), 2),
        }


def tally(results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """For each predictor and kind of frame, the range of the errors, and how many were small."""
    counts = {}
    for key in results[0]["errors_pct"]:
        means = [result["errors_pct"][key]["of_mean"] for result in results]
        singles = [error for result in results for error in result["errors_pct"][key]["of_runs"]]
        counts[key] = {
            "means_pct": [min(means), max(means)],
            f"means_within_{MEAN_WITHIN_PCT}_pct": f"{sum(abs(e) <= MEAN_WITHIN_PCT for e in means)} of {len(means)}",
            "runs_pct": [min(singles), max(singles)],
            f"runs_within_{SINGLE_WITHIN_PCT}_pct": (
                f"{sum(abs(e) <= SINGLE_WITHIN_PCT for e in singles)} of {len(singles)}"
            ),
        }
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, metavar="SCENES", help="the folder of reference imagery")
    parser.add_argument("--pair", nargs=2, action="append", metavar=("CALIBRATE_ON", "RUN_ON"), help="files in it")
    parser.add_argument("--board", metavar="KIND", help="use virtual boards, and predict their energy too")
    parser.add_argument("--plan", choices=BOUNDS_S, action="append", help="by default both")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--time-scale", type=float, help="by default a rehearsal finds it")
    parser.add_argument("--full", action="store_true", help="calibrate without --quick")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the profiles and run folders here")
    arguments = parser.parse_args()
    use_one_math_thread()
    tables = {name: keys for name, keys in SCENARIO.items() if name != "cpu" or not arguments.board}
    scenario, pairs, results = scenario_from_dict(tables, Path()), arguments.pair or PAIRS, []
    scenes = sorted({arguments.scenes / name for pair in pairs for name in pair})
    print(json.dumps({"scene_costs": scene_costs(scenario, scenes)}), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for number, pair in enumerate(pairs, 1):
            for result in measure(scenario, pair, arguments, (arguments.keep or Path(scratch)) / f"pair-{number}"):
                results.append(result)
                print(json.dumps(result), flush=True)
    tallies = {name: tally([each for each in results if each["plan"] == name]) for name in arguments.plan or BOUNDS_S}
    print(json.dumps(tallies, indent=1))


if __name__ == "__main__":
    main()
