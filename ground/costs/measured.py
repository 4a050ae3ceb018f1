"""What compression costs on one satellite, by the profile that a plan carries."""

import math
from bisect import bisect_left
from functools import cache

from ground.costs.embedded_profile import effort_of, kept_fraction, profile_of
from ground.costs.model import Costs, JobCost
from ground.costs.paper import core_power_w
from ground.costs.profile import TOLERANCE, BoardProfile, OperatingPoint
from protocol.base.errors import InputError
from protocol.plan import Plan, Satellite, Share
from protocol.plan.levels import level_for
from protocol.plan.segmentation import Job, chunk_bytes

PACED_CLOCKS_AN_OCTAVE = 12  # A paced core has every clock, and a plan chooses among so many.
_BLENDED = (
    *("achieved_ratio", "psnr_db", "worst_psnr_db", "spread"),
    *("seconds_per_bit", "fixed_s", "cycles_per_bit", "fixed_cycles"),
)


class MeasuredCpu:
    """One satellite's computer, as its board's profile describes it.

    *Work* is in an operating point's seconds, which are those of one core of one board at its top clock.
    Time spent waiting for a host's cores is no property of the board, and is left out.
    """

    def __init__(self, board: BoardProfile, satellite: Satellite, plan: Plan, kept: float = 1.0) -> None:
        self.board, self.satellite = board, satellite
        self.points = board.operating_points(plan.codec, effort_of(plan))
        self.clocks_hz = board.frequencies_hz
        if not self.clocks_hz:
            raise InputError(f"the profile of {board.name} has no usable clock; calibrate it again")
        self.top_hz = self.clocks_hz[-1]
        self.is_metered = board.power_label != "modelled"
        # A paced or virtual satellite relays on its host, outside its own cores and its own meter.
        self.is_real = board.info.is_physical
        self._is_timed_by_cycles = board.info.is_paced and not plan.host_core_is_top_clock
        if self._is_timed_by_cycles:
            self.points = [self._timed_by_cycles(point) for point in self.points]
            steps = range(math.ceil(PACED_CLOCKS_AN_OCTAVE * math.log2(self.top_hz / self.clocks_hz[0]) - 0.5))
            self.clocks_hz = sorted(
                {self.clocks_hz[0], *(self.top_hz / 2 ** (step / PACED_CLOCKS_AN_OCTAVE) for step in steps)}
            )
        self.screening, self.kept = board.screening if plan.screening else None, kept
        if self.screening and self.screening.cycles_per_bit and self._is_timed_by_cycles:
            seconds_per_bit = self.screening.cycles_per_bit / self.top_hz
            self.screening = self.screening.model_copy(update={"seconds_per_bit": seconds_per_bit})
        self.speed, self.point, self._power = cache(self._speed), cache(self._point), cache(board.power)

    def _timed_by_cycles(self, point: OperatingPoint) -> OperatingPoint:
        if point.cycles_per_bit is None:
            return point
        seconds_per_bit, fixed_s = point.cycles_per_bit / self.top_hz, (point.fixed_cycles or 0.0) / self.top_hz
        return point.model_copy(update={"seconds_per_bit": seconds_per_bit, "fixed_s": fixed_s})

    def _speed(self, frequency_hz: float, busy_cores: int) -> float:
        """The work that each busy core does in a second."""
        if self._is_timed_by_cycles:
            return frequency_hz / self.top_hz
        return self.board.speed(frequency_hz, busy_cores, waiting=False)

    def cores_at(self, frequency_hz: float) -> int:
        """How many cores may be busy at this clock. It is 0 at a clock that a plan may not choose."""
        if self._is_timed_by_cycles and self.clocks_hz[0] <= frequency_hz <= self.top_hz:
            return self.board.cores
        return self.board.cores_at(frequency_hz)

    def _point(self, ratio: float) -> OperatingPoint:
        """A measured point, or a straight line between two."""
        ratios = [point.ratio or 1.0 for point in self.points]
        if not ratios[0] * (1 - TOLERANCE) <= ratio <= ratios[-1] * (1 + TOLERANCE):
            raise InputError(
                f"the profile of {self.board.name} covers ratios of {ratios[0]:g} to {ratios[-1]:g}, not {ratio:g}; "
                "it is never extrapolated, so calibrate with this scenario"
            )
        above = min(bisect_left(ratios, ratio), len(ratios) - 1)
        if above == 0 or ratio >= ratios[above]:
            return self.points[above]
        low, high = self.points[above - 1], self.points[above]
        share = (ratio - ratios[above - 1]) / (ratios[above] - ratios[above - 1])
        pairs = {key: (getattr(low, key), getattr(high, key)) for key in _BLENDED}
        values = {key: b if a is None or b is None else a + share * (b - a) for key, (a, b) in pairs.items()}
        # No strip is sent larger than its ratio allows, or than it is when lossless.
        if low.lossless_share == 1:
            values["achieved_ratio"] = min(max(ratio, low.achieved_ratio), high.achieved_ratio)
        return high.model_copy(update={**values, "ratio": ratio})

    def screened(self, point: OperatingPoint) -> OperatingPoint:
        """For a planner: the point with the mean time of a bit that is screened first, and compressed if kept."""
        if self.screening is None:
            return point
        seconds_per_bit = self.screening.seconds_per_bit + self.kept * point.seconds_per_bit
        return point.model_copy(update={"seconds_per_bit": seconds_per_bit, "fixed_s": self.kept * point.fixed_s})

    def applied_hz(self, frequency_hz: float) -> float:
        """The clock that an agent sets when a plan asks for this one."""
        info = self.board.info
        if info.is_paced:
            return min(max(frequency_hz, self.clocks_hz[0]), self.top_hz)
        return level_for(frequency_hz, info.policies[0].levels_hz if info.policies else self.clocks_hz)

    def idle_w(self, frequency_hz: float) -> float:
        return self._power(frequency_hz, 0).watts if self.is_metered else 0.0

    def core_w(self, frequency_hz: float, busy_cores: int) -> float:
        """Above idle, for each of so many cores. Without a meter it is the scenario's cubic model."""
        if not self.is_metered:
            return core_power_w(self.satellite, frequency_hz)
        return max(self._power(frequency_hz, busy_cores).watts - self.idle_w(frequency_hz), 0.0) / busy_cores

    def work_j_per_s(self, frequency_hz: float, busy_cores: int) -> float:
        return self.core_w(frequency_hz, busy_cores) / self.speed(frequency_hz, busy_cores)


class MeasuredCosts(Costs):
    """`cpus` has one for each satellite. `chunk_bytes` is keyed by whether a chunk is for the ground."""

    def __init__(self, plan: Plan) -> None:
        self.hold_factor, profile = plan.hold_factor, profile_of(plan)
        self.kept = kept_fraction(plan, profile)
        self.cpus: list[MeasuredCpu] = []
        kinds: dict[tuple[int, Satellite], MeasuredCpu] = {}
        for n, satellite in enumerate(plan.satellites):
            board = profile.board_for(n)
            if (id(board), satellite) not in kinds:
                kinds[id(board), satellite] = MeasuredCpu(board, satellite, plan, self.kept)
            self.cpus.append(kinds[id(board), satellite])
        # As on a bench that holds no result back, so that the cost of relaying does not follow the time scale.
        unheld = plan.stretched(plan.boards or 1.0)
        self.chunk_bytes = {to_ground: chunk_bytes(unheld, to_ground) for to_ground in (False, True)}

    def compress(
        self, job: Job | Share, bits: float, busy_cores: int = 1, strips: int = 1, is_kept: bool | None = None
    ) -> JobCost:
        cpu, kept = self.cpus[job.satellite], self.kept_part(is_kept)
        point, hz, step = cpu.point(job.ratio), cpu.applied_hz(job.frequency_hz), cpu.screening
        screening_s = bits * step.seconds_per_bit if step else 0.0
        screening_cycles = bits * step.cycles_per_bit if step and step.cycles_per_bit else screening_s * cpu.top_hz
        work_s = screening_s + kept * point.seconds(bits, strips)
        busy_s = work_s / cpu.speed(hz, busy_cores)
        at_top_clock = kept * (point.cycles(bits, strips) or point.seconds(bits, strips) * cpu.top_hz)
        # Time spent waiting for memory is fewer cycles at a lower clock.
        fewer = (busy_s * hz) / (work_s * cpu.top_hz)
        return JobCost(
            busy_s=busy_s,
            cycles=(screening_cycles + at_top_clock) * fewer,
            energy_j=busy_s * cpu.core_w(hz, busy_cores),
            output_bits=kept * bits / point.achieved_ratio,
            applied_hz=hz,
            spread=point.spread,
            psnr_db=point.psnr_db,
            screening_cycles=screening_cycles * fewer,
        )

    def relay_s_per_bit(self, satellite: int, to_ground: bool) -> float:
        """The profile's figure covers both taking traffic in and sending it on."""
        cpu = self.cpus[satellite]
        return cpu.board.relay.seconds(1, self.chunk_bytes[to_ground]) / 2 if cpu.is_real and cpu.board.relay else 0.0

    def relay_j_per_s(self, satellite: int, frequency_hz: float) -> float:
        cpu = self.cpus[satellite]
        return cpu.work_j_per_s(min(frequency_hz, cpu.top_hz), 1) if cpu.is_real and cpu.is_metered else 0.0

    def idle_w(self, satellite: int, frequency_hz: float) -> float | None:
        cpu = self.cpus[satellite]
        return cpu.idle_w(min(frequency_hz, cpu.top_hz)) if cpu.is_metered else None
