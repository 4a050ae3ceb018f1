"""Scenarios for the planners' tests."""

import math
import random
from pathlib import Path

from ground.scenario import scenario_from_dict, with_values
from hil.studies.paper.la_palma import FRAME_WIDTHS

LA_PALMA = FRAME_WIDTHS
TINY_CAMERA = {"camera.width_px": 16, "camera.height_px": 16, "camera.gsd_m": 33.75}
TINY_SCALE = 16 * 16 / (1920 * 1080)


def paper(widths, destination=0, eta=1.0, values=None):
    """The paper's ring at a fixed 2.16 Gb/s. `values` are further dotted keys."""
    data = {
        "task": {"frame_widths": list(widths)},
        "ring": {"destination": destination},
        "isl": {"eta": eta},
        "downlink": {"rate_gbps": 2.16},
    }
    return with_values(scenario_from_dict(data, Path()), values or {})


def random_scenario(seed):
    """Small rings of unequal satellites and links, with either camera. Some have no plan."""
    draw = random.Random(seed)

    def between(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    count, is_tiny = draw.choice([1, 2, 3, 4, 7, 12]), draw.random() < 0.3
    scale = TINY_SCALE if is_tiny else 1
    values = {
        "ring.satellites": count,
        "ring.source": draw.randrange(count),
        "cpu.max_frequency_ghz": between(0.5, 4) * scale,
        "cpu.cores": draw.choice([1, 4, 12]),
        "cpu.core_power_w": between(0.1, 50),
        "compression.epsilon": between(0.01, 0.5),
        "compression.max_ratio": draw.choice([3, 20, 20, 1000]),
        "compression.cost": draw.choice(["exponential"] * 4 + ["constant"]),
        "isl.rate_gbps": between(2, 100) * scale,
        "downlink.rate_gbps": between(0.7, 20) * scale,
        **(TINY_CAMERA if is_tiny else {}),
    }
    oddities = [("relay_only", True), ("cores", 1), ("energy_budget_j", between(0.1, 20)), ("core_power_w", 1.0)]
    for index in draw.sample(range(count), draw.randint(0, min(count, 2))):
        key, value = draw.choice(oddities)
        values[f"satellite.{index}.{key}"] = value
    if count > 2 and draw.random() < 0.5:
        index = draw.randrange(count)
        key, value = draw.choice([("down", True), ("rate_gbps", between(0.2, 5) * scale)])
        values[f"link.{index}-{(index + 1) % count}.{key}"] = value
    widths = [draw.choice([0, 2, draw.randint(1, 25)]) for _ in range(draw.randint(0, 2))] + [draw.randint(1, 12)]
    return paper(widths, draw.randrange(count), draw.choice([0.0, 0.1, 1.0]), values)


def mission(tasks, values=None):
    """A mission of hours on the paper's ring. `tasks` are tables, and `values` further dotted keys."""
    return with_values(scenario_from_dict({"task": tasks}, Path()), values or {})


def random_mission(seed):
    """Small rings with gaps in coverage, slow links, and limits that often bind. Some have no plan."""
    draw = random.Random(seed)

    def between(low, high):
        return math.exp(draw.uniform(math.log(low), math.log(high)))

    count = draw.choice([1, 2, 3, 5, 8, 14])
    tasks = [
        {
            "source": draw.randrange(count),
            "start_s": 3.0 * n + draw.choice([0.0, 20.0, 1500.0]),
            "deadline_s": between(20, 300) if draw.random() < 0.25 else between(1500, 7000),
            "frame_widths": [draw.randint(1, 12), *(draw.choice([0, 3, 20]) for _ in range(draw.randint(0, 6)))],
        }
        for n in range(draw.randint(1, 3))
    ]
    all_gb = sum(sum(task["frame_widths"]) for task in tasks) * 240 * 135 * 3 / 1e9
    values = {
        "ring.satellites": count,
        "ring.destination": draw.randrange(count),
        "camera.width_px": 240,
        "camera.height_px": 135,
        "camera.gsd_m": 4.0,
        "cpu.max_frequency_ghz": between(0.001, 0.03),
        "cpu.cores": draw.choice([1, 4]),
        "isl.rate_gbps": between(0.02, 0.5),
        "isl.power_w": between(0.1, 10),
        "downlink.bandwidth_mhz": between(0.005, 2),
    }
    options = [
        {"downlink.rate_gbps": between(1e-4, 1e-2)},
        {"cpu.min_frequency_ghz": values["cpu.max_frequency_ghz"] * draw.choice([0.2, 1.0])},
        {"compression.ratio": 4.0},
        {"storage.capacity_gb": all_gb * between(0.15, 1.5)},
        {"thermal.resistance_k_per_w": between(10, 3000), "thermal.time_constant_s": between(100, 600)},
        {
            "power.solar_w": between(0.1, 2),
            "power.platform_w": 0.02,
            "power.battery_wh": between(0.05, 1),
            "power.min_charge": 0.5,
            "power.aim": draw.choice(["energy", "energy", "discharge"]),
        },
        {f"satellite.{draw.randrange(count)}.relay_only": True},
        {f"satellite.{draw.randrange(count)}.energy_budget_j": between(1, 300)},
        {"link.0-1.down": True} if count > 2 else {},
    ]
    for option in options:
        values |= option if draw.random() < 0.4 else {}
    return mission(tasks, values)
