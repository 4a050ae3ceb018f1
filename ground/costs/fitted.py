"""The paper's cost models, with their parameters fitted to a profile."""

import math
from collections import Counter
from statistics import geometric_mean

import numpy as np
from scipy.optimize import minimize_scalar

from ground.costs.paper import cycles_per_bit
from ground.costs.profile import BoardProfile, Profile
from ground.scenario import Scenario, with_values
from protocol.base.errors import InputError
from protocol.plan import CostModel

EPSILONS = (1e-6, 20.0)  # All that a scenario allows.


def fitted_to(scenario: Scenario, profile: Profile, satellites: int) -> Scenario:
    """The scenario whose satellites are as like `cpu.boards` of the profile's boards as the paper's models allow.

    Each model keeps its shape. Epsilon, from the source's board, and the power of a core are fitted by least squares
    on logarithms. The clocks and the cores are limited to those that were measured. `satellites` is the size of the
    ring, which real orbits set in place of `ring.satellites`.
    """
    boards = [profile.board_for(n) for n in range(satellites)]
    commonest = Counter(board.name for board in boards).most_common(1)[0][0]
    usual, cpu = next(board for board in boards if board.name == commonest), scenario.cpu
    values = {
        f"cpu.{key}": value for key, value in _cpu(usual, cpu.cores, cpu.max_frequency_ghz, cpu.core_power_w).items()
    }
    own = {entry.index: entry for entry in scenario.satellite}
    for n, board in enumerate(boards):
        if (entry := own.get(n)) or board is not usual:
            asked = cpu.model_dump() | (entry.model_dump(exclude_none=True) if entry else {})
            fitted = _cpu(board, asked["cores"], asked["max_frequency_ghz"], asked["core_power_w"])
            values |= {f"satellite.{n}.{key}": value for key, value in fitted.items()}
    values["cpu.min_frequency_ghz"] = min(board.frequencies_hz[0] for board in boards) / 1e9
    values["cpu.modelled_boards"] = cpu.boards or 1.0
    source = profile.board_for(scenario.ring.source)
    values["compression.epsilon"] = _epsilon(scenario, source)
    if (step := source.screening) and step.step == scenario.screening.step:
        values["screening.expected_kept"] = step.kept
        values["screening.cycles_per_bit"] = step.cycles_per_bit or step.seconds_per_bit * source.frequencies_hz[-1]
    return with_values(scenario, values)


def _cpu(board: BoardProfile, cores: int, top_ghz: float, core_power_w: float) -> dict[str, float]:
    if not board.frequencies_hz:
        raise InputError(f"the profile of {board.name} has no usable clock; calibrate it again")
    top_hz = min(max(top_ghz * 1e9, board.frequencies_hz[0]), board.frequencies_hz[-1])
    at_top_w = [
        above_idle_w / level.busy_cores * (top_hz / level.frequency_hz) ** 3
        for level in board.levels
        if level.busy_cores and (above_idle_w := level.power_w - board.power(level.frequency_hz, 0).watts) > 0
    ]
    is_read = at_top_w and board.power_label != "modelled"
    power_w = geometric_mean(at_top_w) if is_read else core_power_w * (top_hz / 1e9 / top_ghz) ** 3
    return {"cores": min(cores, board.cores), "max_frequency_ghz": top_hz / 1e9, "core_power_w": power_w}


def _epsilon(scenario: Scenario, board: BoardProfile) -> float:
    """Fitted to the cycles of whole images. The exponential model gives a ratio of 1 no cycles, so it is left out."""
    settings, bits = scenario.compression, scenario.camera.image.image_bits
    codec, effort = settings.codec_name, settings.effort_or_default
    points = [point for point in board.operating_points(codec, effort) if (point.ratio or 1.0) > 1]
    points = [point for point in points if (point.ratio or 1.0) <= settings.max_ratio] or points[:1]
    if not points:
        raise InputError(f"the profile of {board.name} has no ratio above 1 to fit epsilon to")
    ratios = np.array([point.ratio for point in points], float)
    measured = np.array([p.cycles(bits) or p.seconds(bits) * board.frequencies_hz[-1] for p in points]) / bits
    if settings.cost == "constant":
        return geometric_mean(measured.tolist())

    def squared_error(log_epsilon: float) -> float:
        cost = CostModel(shape="exponential", epsilon=math.exp(log_epsilon), max_ratio=settings.max_ratio)
        return float((np.log(cycles_per_bit(ratios, cost) / measured) ** 2).sum())

    bounds = np.log([EPSILONS[0], min(EPSILONS[1], 600 / ratios.max())])  # Past that the exponential overflows.
    return math.exp(minimize_scalar(squared_error, bounds=bounds, method="bounded", options={"xatol": 1e-9}).x)
