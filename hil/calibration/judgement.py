"""Judges the paper's models against a profile, one board, codec and count of busy cores at a time.

The law of compression is judged on cycles for each bit against the achieved ratio: on the ratio sweep, net of the fixed
cost, and on the three sweeps of effort. The cube is judged on the whole meter, and above the idle power at the same
clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ground.costs.profile import BoardProfile, OperatingPoint, Profile
from hil.calibration.heat import fit_heat
from hil.calibration.tables import LEAST_OCCUPANCY
from hil.fitting import Fit, PowerFit, fit_compression, fit_power
from hil.fitting.thermal import ThermalFit
from hil.output.format_numbers import counted
from protocol.base.record import CodecName

SERIES = {
    "ratio": "the ratio varied at fixed effort",
    "step": "effort varied at fixed quality",
    "lossless": "effort varied, lossless",
    "raw": "effort varied, on raw pixels (the paper's setting)",
}


@dataclass(frozen=True)
class CompressionJudgement:
    """`series` is a key of SERIES. `points` are all of that series, whether or not they could be fitted."""

    codec: CodecName
    series: str
    points: tuple[OperatingPoint, ...]
    fit: Fit

    @property
    def title(self) -> str:
        return f"{self.codec}, {SERIES[self.series]}"


@dataclass(frozen=True)
class PowerJudgement:
    """`fit.above_idle` takes away the idle power at the same clock."""

    busy_cores: int
    fit: PowerFit

    @property
    def title(self) -> str:
        return counted(self.busy_cores, "busy core")


@dataclass(frozen=True)
class BoardJudgement:
    """`power` runs from one busy core to all."""

    board: BoardProfile
    compression: tuple[CompressionJudgement, ...]
    power: tuple[PowerJudgement, ...]
    heat: ThermalFit | None = None

    @property
    def main_compression(self) -> tuple[CompressionJudgement, ...]:
        """The ones to quote: each codec alone, as in the paper, and then the ratio sweeps that plans rest on."""
        alone = [item for item in self.compression if item.series == "raw"]
        return (*alone, *(item for item in self.compression if item.series == "ratio" and not item.points[0].thin))

    @property
    def main_power(self) -> PowerJudgement | None:
        """The one to quote. The paper keeps all cores busy, so it is the most cores that had the most usable clocks."""
        return max(self.power, key=lambda item: (len(item.fit.x), item.busy_cores), default=None)

    def as_json(self) -> dict[str, Any]:
        board = self.board
        return {
            **board.model_dump(mode="json", include={"name", "satellites", "power_label", "relay", "notes"}),
            **board.info.model_dump(include={"model", "frequency_control", "cycles_method", "cycles_label"}),
            "samples": len(board.samples),
            "set_aside": sum(bool(sample.set_aside) for sample in board.samples),
            "main_busy_cores": self.main_power and self.main_power.busy_cores,
            "compression": [{"codec": c.codec, "series": c.series, **c.fit.as_json()} for c in self.compression],
            "power": [{"busy_cores": item.busy_cores, **item.fit.as_json()} for item in self.power],
            "heat": self.heat and self.heat.as_json(),
        }


def judge_profile(profile: Profile) -> list[BoardJudgement]:
    return [
        BoardJudgement(board, tuple(_compression(board)), tuple(_power(board)), fit_heat(board))
        for board in profile.boards
    ]


def _compression(board: BoardProfile) -> Iterator[CompressionJudgement]:
    """A codec that can be planned comes before one that was measured on thin strips alone."""
    for name in dict.fromkeys(point.codec for point in sorted(board.points, key=lambda point: point.thin)):
        for series in SERIES:
            if points := tuple(point for point in board.points if (point.codec, point.mode) == (name, series)):
                # Ratios that lossless coding beats on every strip are all one point, and the lossless series has it.
                used = [p for p in points if p.cycles_per_bit and (series != "ratio" or p.lossless_share < 1)]
                ratios, costs = [p.achieved_ratio for p in used], [p.cycles_per_bit or 0.0 for p in used]
                # On many scenes xz's ten efforts crowd round three ratios, yet each is a measurement of its own.
                fit = fit_compression(ratios, costs, board.info.cycles_label, repeats=series == "ratio")
                yield CompressionJudgement(name, series, points, fit)


def _power(board: BoardProfile) -> Iterator[PowerJudgement]:
    idle_w = {level.frequency_hz: level.power_w for level in board.levels if not level.busy_cores}
    for busy in sorted({level.busy_cores for level in board.levels} - {0}):
        levels = [level for level in board.levels if level.busy_cores == busy and level.power_w > 0]
        levels = [level for level in levels if (level.occupancy or 1.0) >= LEAST_OCCUPANCY]
        clocks = [level.frequency_hz for level in levels]
        idle = [idle_w[hz] for hz in clocks] if idle_w.keys() >= set(clocks) else None
        yield PowerJudgement(busy, fit_power(clocks, [level.power_w for level in levels], board.power_label, idle))
