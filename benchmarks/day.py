"""Time and memory of missions of hours: `python -m benchmarks.day [day] [growth] [tight] [--elements FILE]`.

A day has ten tasks of La Palma's size, each due within six hours, on one plane of Iridium with three stations,
batteries, heat and storage. `growth` plans and simulates ten days, and `tight` a day in which the limits bind. Each
figure is for a whole `smec` process: its CPU time, which other load disturbs little, and its peak resident memory.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from ground.checking.planfile import load_plan
from hil.studies.paper.la_palma import FRAME_WIDTHS

TASKS_A_DAY = 10
STATIONS = {"malaga": (36.72, -4.42), "svalbard": (78.23, 15.39), "hartebeesthoek": (-25.89, 27.69)}
LIMITS = "[power]\n[thermal]\n[storage]\n"
# Little charge to spare, a board that may warm by a few kelvin, a third of a task's raw size, and a slow downlink.
TIGHT_LIMITS = """
[power]
solar_w = 20.01
battery_wh = 1
[thermal]
resistance_k_per_w = 1500
max_c = 30
[storage]
capacity_gb = 3
[downlink]
bandwidth_mhz = 20
"""


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_bytes: int

    def __str__(self) -> str:
        return f"{self.cpu_s:.1f} s of CPU ({self.wall_s:.1f} s in all), {self.peak_bytes / 1e9:.2f} GB"

    def against(self, other: "Cost") -> str:
        return (
            f"{self.cpu_s / other.cpu_s:.1f} times the CPU, {self.peak_bytes / other.peak_bytes:.1f} times the memory"
        )


def scenario_text(elements: Path, days: int, limits: str) -> str:
    tables = [f"[orbit]\nelements = {json.dumps(str(elements.absolute()))}\nstart = 2026-04-27T12:00:00Z\n", limits]
    for name, (latitude_deg, longitude_deg) in STATIONS.items():
        tables.append(f'[[station]]\nname = "{name}"\nlatitude_deg = {latitude_deg}\nlongitude_deg = {longitude_deg}\n')
    for n in range(days * TASKS_A_DAY):
        start_s = 600 + 86_400 * (n // TASKS_A_DAY) + 7_100 * (n % TASKS_A_DAY)
        timing = f"source = {3 * n % 11}\nstart_s = {start_s}\ndeadline_s = 21600"
        tables.append(f"[[task]]\n{timing}\nframe_widths = {list(FRAME_WIDTHS)}\n")
    return "\n".join(tables)


def smec(*arguments: object) -> Cost:
    started_s = time.monotonic()
    process = subprocess.Popen(
        [sys.executable, "-m", "hil", "--quiet", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"smec {arguments[0]} ended with status {process.returncode}")
    return Cost(usage.ru_utime + usage.ru_stime, time.monotonic() - started_s, usage.ru_maxrss * 1024)


def measure(title: str, text: str, simulates: bool) -> list[Cost]:
    with tempfile.TemporaryDirectory() as name:
        scenario, saved, run = (Path(name, part) for part in ("day.toml", "plan.json", "run"))
        scenario.write_text(text)
        costs = [smec("plan", scenario, "--output", saved)]
        plan = load_plan(saved)
        shares = sum(len(frame.segments) + len(frame.direct) for frame in plan.frames)
        print(
            f"{title}: {plan.images} images planned in {costs[0]}; {len(plan.timeline.edges_s) - 1} epochs, {shares} "
            f"shares, {plan.energy_j.total:.5g} J, {plan.energy_j.total / plan.lower_bound_j - 1:.2%} over the bound",
            flush=True,
        )
        if simulates:
            costs.append(smec("run", saved, "--simulate", "--out", run))
            summary = json.loads((run / "summary.json").read_text())
            in_time = sum(task["deadline_met"] for task in summary["tasks"])
            print(
                f"  simulated in {costs[1]}; {summary['images_delivered']} images down, {in_time} of {len(plan.tasks)} "
                f"tasks in time, floor {'kept' if summary['timeline']['floor_kept'] else 'broken'}",
                flush=True,
            )
    return costs


def main() -> None:
    parts, reference = ("day", "growth", "tight"), os.environ.get("SMEC_REFERENCE_DATA")
    lookalike = Path(__file__).parents[1] / "examples" / "polar-plane.csv"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--elements", type=Path, help="of a plane of 11 satellites, from about 27 April 2026")
    parser.add_argument("--plan-only", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    chosen, simulates = args.parts or parts, not args.plan_only
    elements = args.elements or (Path(reference, "tle", "iridium-NEXT-one-plane.tle") if reference else lookalike)
    print(f"Elements: {elements.name}")
    if "day" in chosen or "growth" in chosen:
        day = measure("One day", scenario_text(elements, 1, LIMITS), simulates)
    if "growth" in chosen:
        longer = measure("Ten days", scenario_text(elements, 10, LIMITS), simulates)
        for step, cost, usual in zip(("planning", "simulating"), longer, day, strict=False):
            print(f"  {step} takes {cost.against(usual)}")
    if "tight" in chosen:
        measure("One day with tight limits", scenario_text(elements, 1, TIGHT_LIMITS), simulates)


if __name__ == "__main__":
    main()
