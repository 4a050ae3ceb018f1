"""The paper's La Palma task, shrunk so that a laptop measures itself, plans it and flies it in about a minute."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path

from ground.costs.profile import Profile, save_profile
from ground.planning import make_plan
from ground.planning.measured.planner import predicted_by
from ground.planning.replanning import plan_with_overtime
from ground.prediction.timing import worst_latency_s
from ground.scenario import Scenario, scenario_from_dict, with_values
from hil.bench.runner import Options, check_options, run_plan
from hil.bench.scratch import scratch_folder
from hil.calibration.recipe import BRIEF
from hil.calibration.runner import calibrate
from hil.output.format_numbers import round_up
from hil.output.observer import Observer
from hil.results.folder import BASELINES
from hil.studies.batch import in_parallel
from hil.studies.compare.quality import planned_psnr_db, ratio_limit, with_quality
from hil.studies.paper.la_palma import FRAME_WIDTHS
from protocol.base.errors import InfeasibleError
from protocol.base.notices import info
from protocol.plan import Plan

SHRINK = 6
NOTICE = (
    "The demo is the paper's La Palma task (frame widths reconstructed) with a camera of 320 x 180 in place of "
    "1920 x 1080. Link rates, CPU clocks and powers are 36 times lower too, so its energies are a 36th of the full "
    "task's. It is planned for the quality and latency of the paper's plan, on as many boards as that plan needs."
)


def scenario(codec: str = "zstd") -> Scenario:
    less = SHRINK**2
    tables = {
        "task": {"frame_widths": list(FRAME_WIDTHS)},
        "ring": {"satellites": 20, "source": 0, "destination": 5},
        "camera": {"width_px": 1920 // SHRINK, "height_px": 1080 // SHRINK, "gsd_m": 0.5 * SHRINK},
        "cpu": {"max_frequency_ghz": 1.8 / less, "core_power_w": 10 / less},
        "compression": {"codec": codec},
        "isl": {"rate_gbps": 10 / less, "power_w": 60 / less},
        "downlink": {"rate_gbps": 2.16 / less, "power_w": 10 / less},
    }
    return scenario_from_dict(tables, Path())


def measure(task: Scenario, options: Options, observer: Observer) -> Profile:
    with scratch_folder() as folder:
        return calibrate(task, folder / "profile.json", None, options.images, options.board, BRIEF, observer=observer)


def checked_papers_plan(task: Scenario, options: Options) -> Plan:
    """The paper's plan needs no profile, so a bad option is refused against it before anything is measured."""
    papers = make_plan(task)
    check_options(papers, options)
    return papers


def plans_from(task: Scenario, papers: Plan, profile: Profile) -> tuple[Plan, Plan]:
    """The profile's plan and the paper's, at the same quality and latency, on as many boards as the paper's needs."""
    papers = predicted_by(papers, profile)

    def plan_under(max_ratio: float, bound_s: float | None = None) -> Plan:
        values = {"cpu.boards": papers.boards, "compression.max_ratio": max_ratio, "task.max_latency_s": bound_s}
        return make_plan(with_values(task, values), profile=profile)

    plan, max_ratio = with_quality(plan_under, ratio_limit(task, profile), planned_psnr_db(papers))
    with suppress(InfeasibleError):
        plan = plan_under(max_ratio, round_up(worst_latency_s(papers)))
    return plan, papers


def simulate_baselines(plan: Plan, papers: Plan, profile: Profile, out: Path, observer: Observer) -> None:
    """Simulates each baseline into a run folder inside `out`, beside the profile that they all rest on."""
    observer.notice(info("simulating-baselines"))
    (out / BASELINES).mkdir()
    save_profile(profile, out / BASELINES / "profile.json")
    baselines = {name: plan_with_overtime(plan, name) for name in ("direct", "local")} | {"paper": papers}
    list(in_parallel(_simulate, [(other, out.absolute() / BASELINES / name) for name, other in baselines.items()]))


def _simulate(job: tuple[Plan, Path]) -> None:
    run_plan(*job, Options(simulate=True)).save()


def new_folder() -> Path:
    """The name has microseconds, so that two demos started together do not choose the same."""
    return Path("runs") / f"demo-{datetime.now():%Y%m%d-%H%M%S-%f}"
