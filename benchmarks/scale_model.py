"""Whether the time scale changes what a run finds: one mission at S and at 3 S, paced and on virtual Pi 4s.

The two scales take turns on one bench. Compression is most of the latency, so a bench that left it unscaled would show
about a third of the latency at 3 S. It needs an idle host.

One satellite works at a high clock. Idle relays or a low clock would leave the work's energy within the meters' noise.
"""

import argparse
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from ground.planning import make_plan
from ground.scenario import load_scenario, scenario_from_dict
from hil.bench.runner import Options, fly, open_bench, run_plan
from hil.results.folder import Writer
from hil.results.run import Run
from protocol.base.priority import use_one_math_thread

PAPER = Path(__file__).parents[1] / "examples/paper.toml"
BOARDS = 2
IDLE_S = 3.0  # The work adds little to the boards' idle power, so that must be known closely.
SCENARIO = {
    "task": {"frame_widths": [10] * 8},
    "ring": {"satellites": 1, "destination": 0},
    "camera": {"width_px": 1280, "height_px": 720, "gsd_m": 1.0},
    "cpu": {"boards": BOARDS, "cores": 2, "max_frequency_ghz": 1.5, "frequency_ghz": 1.5, "core_power_w": 1.0},
    "compression": {"ratio": 8},
    "isl": {"rate_gbps": 10, "power_w": 1.0},
    "downlink": {"rate_gbps": 2, "power_w": 1.0},
}


def figures(run: Run) -> dict[str, float]:
    mission, scale = run.summary["mission"], run.summary["time_scale"]
    jobs = [row for row in run.segments if row.started_s is not None and row.finished_s is not None]
    compressing_s = statistics.fmean(row.finished_s - row.queued_s for row in jobs) / scale
    travelling_s = statistics.fmean(row.delivered_s - row.captured_s for row in jobs) / scale
    return {
        "median latency, s": mission["latency_s"]["p50"],
        "energy, J": mission["energy_j"]["total"],
        "processing, J": mission["energy_j"]["processing"],
        "compression's share of the latency": compressing_s / travelling_s,
    }


def compare_scales(board: str | None, time_scale: float, repeats: int, images: Path | None, folder: Path) -> None:
    plan = make_plan(scenario_from_dict(SCENARIO, folder), "local")
    found: dict[float, list[dict[str, float]]] = {time_scale: [], 3 * time_scale: []}
    with open_bench(plan, Options(images=images, board=board)) as bench:
        for turn in range(repeats):
            for scale, rows in found.items():
                with closing(Writer(folder / f"{board}-{scale}-{turn}")) as writer:
                    fly(bench, plan, writer, Options(time_scale=scale, idle_s=IDLE_S if board else None))
                run = Run(writer.folder)
                rows.append(figures(run))
                if distorted := run.outcome.host.distorts:
                    print(f"  at S = {scale:g} the host distorted the {' and '.join(distorted)}")
    label = "simulated" if board else "estimated, and modelled energy"
    print(f"{f'Virtual {board}' if board else 'Paced'}, {BOARDS} boards, means of {repeats} runs ({label})")
    for name in found[time_scale][0]:
        near, far = (statistics.fmean(row[name] for row in rows) for rows in found.values())
        change = f"{100 * (far / near - 1):+.1f}"
        if repeats > 1:  # With its standard error.
            variance = sum(statistics.variance(row[name] for row in rows) for rows in found.values())
            change += f" ± {100 * (variance / repeats) ** 0.5 / near:.1f}"
        print(f"  {name:36} {near:8.4g} at S = {time_scale:g}, {far:8.4g} at {3 * time_scale:g}: {change} %")


def time_simulation(folder: Path) -> None:
    plan, started_s = make_plan(load_scenario(PAPER)), time.process_time()
    run = run_plan(plan, folder / "la-palma", Options(simulate=True))
    seconds = time.process_time() - started_s
    print(f"La Palma at full size: {run.summary['images_delivered']} images simulated in {seconds:.1f} s (measured)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--time-scale", type=float, default=4.0)
    parser.add_argument("--on", choices=("paced", "pi4"), action="append")
    arguments = parser.parse_args()
    use_one_math_thread()
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.on or ("paced", "pi4"):
            board = None if kind == "paced" else kind
            compare_scales(board, arguments.time_scale, arguments.repeats, arguments.images, Path(folder))
        if not arguments.on:
            time_simulation(Path(folder))


if __name__ == "__main__":
    main()
