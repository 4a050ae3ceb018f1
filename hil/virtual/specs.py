"""The boards that can be simulated.

Results describe this simulation, and not the board that it is named after. These figures have a source, and all others
are assumed:

- Cores and levels of every board, and the Pis' core voltages: Thomas Kaiser's sbc-bench results.
- The Pi 4's idle power (2.80 W at the top level), core capacitance and heating: the ground Pi 4 in "Deciphering the
  Enigma of Satellite Computing with COTS Devices" (MobiCom 2024).
- The Pi 4's thermal time constant: that ground board settles with one of 155 to 215 s, after a jump of about 9 K
  that is not simulated. The Pi 5 and the Jetsons are given the same, for want of a trace.
- `pi4-orbit` is that paper's Pi 4 aboard BUPT-1: an idle power of 2.39 W, 15 K/W, 266 s and a sink of 10 C.
- The Pi 5's static power, and roughly its core capacitance: the loaded Pi 5 in jfikar/RPi5-power.
- The Jetson Nano's idle power (0.94 W at the lowest level): an idle Nano reported to rbonghi/jetson_stats.
- The Orin Nano's idle power (4.64 W at 730 MHz) is near the 4.82 W of a nearly idle Orin in henrygd/beszel's tests.
- The AGX Orin's idle power (6.76 W at 730 MHz): tegrastats output reported to GDWR/jetson_exporter.
- The Pis' throttling at 80 C: Raspberry Pi's documentation.
- The Orins' running mean of 430 ms: JetPack 5's nvpower.sh, and the INA3221's data sheet.
- The kind of sensor on the Pi 5 and the Jetsons, the steps of the INA219 and of the Orins' sensors, and the Nano's
  update every 54 ms follow those boards' drivers and published output.

Sensors have no gain error. At 25 C only `pi4-orbit` throttles, after minutes of full load.
`VirtualBoards(..., ambient_c=60)` makes a Pi 4 do so too, and `supply_v=4.5` starves a Pi.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

from protocol.base.errors import InputError

SHORTEST_AVERAGING_S = 0.05
INA3221_ROUND_S = 6 * 140e-6


@dataclass(frozen=True)
class RailSpec:
    """A sensor's channel. It carries `static_w`, and the CPUs' switching power too if it `feeds_cpus`."""

    name: str
    volts: float
    static_w: float
    feeds_cpus: bool = False
    in_total: bool = True
    shunt_ohms: float = 0.005
    noise_w: float = 0.02


@dataclass(frozen=True)
class Spec:
    """Power is `static_w` + V^2 f (`idle_farads` + busy cores x `core_farads`), on the metered rails.

    An INA3221 shows a running mean over `sensor_samples` rounds of its conversions.
    """

    kind: str
    model: str
    driver: str
    governor: str
    clusters: tuple[int, ...]
    levels_khz: tuple[int, ...]
    volts_at_mhz: tuple[tuple[float, float], ...]
    idle_farads: float
    core_farads: float
    cycles_per_host_second: int
    sensor: Literal["ina219", "pmic", "ina3221-iio", "ina3221-hwmon"]
    sensor_interval_s: float
    rails: tuple[RailSpec, ...]
    kelvin_per_w: float
    throttle_c: float
    floor_khz: int | None = None
    power_mode: str | None = None
    sensor_samples: int = 1
    heat_time_constant_s: float = 185.0
    sink_under_ambient_k: float = 0.0

    @property
    def cores(self) -> int:
        return sum(self.clusters)

    @property
    def levels_hz(self) -> tuple[float, ...]:
        return tuple(khz * 1e3 for khz in self.levels_khz)

    @property
    def static_w(self) -> float:
        return sum(rail.static_w for rail in self.rails if rail.in_total)

    @property
    def averaging_s(self) -> float:
        return max(self.sensor_interval_s, self.sensor_samples * INA3221_ROUND_S, SHORTEST_AVERAGING_S)

    @property
    def is_pi(self) -> bool:
        return self.model.startswith("Raspberry Pi")

    def level_khz(self, khz: int) -> int:
        """Rounds up to the table, as the kernel does."""
        return self.levels_khz[min(bisect_left(self.levels_khz, khz), len(self.levels_khz) - 1)]

    def volts(self, frequency_hz: float) -> float:
        megahertz = max(frequency_hz / 1e6, self.volts_at_mhz[0][0])
        for (low_mhz, low_v), (high_mhz, high_v) in pairwise(self.volts_at_mhz):
            if megahertz <= high_mhz:
                return low_v + (high_v - low_v) * (megahertz - low_mhz) / (high_mhz - low_mhz)
        return self.volts_at_mhz[-1][1]

    def watts_per_farad(self, frequency_hz: float) -> float:
        return self.volts(frequency_hz) ** 2 * frequency_hz

    def power_w(self, frequency_hz: float, busy_cores: float) -> float:
        """The true power of the metered rails, with every policy at this clock."""
        return self.static_w + self.watts_per_farad(frequency_hz) * (self.idle_farads + busy_cores * self.core_farads)


def _orin_levels(top_khz: int) -> tuple[int, ...]:
    return (*range(115_200, top_khz, 76_800), top_khz)


_PI5_MILLIVOLTS = (750, 765, 780, 790, 805, 820, 835, 845, 860, 875)
_ORIN_VOLTS = ((730.0, 0.62), (2202.0, 1.0))
_NANO_KHZ = (102000, 204000, 307200, 403200, 518400, 614400, 710400, 825600, 921600, 1036800, 1132800, 1224000)

_PI4 = Spec(
    kind="pi4",
    model="Raspberry Pi 4 Model B Rev 1.4",
    driver="cpufreq-dt",
    governor="ondemand",
    clusters=(4,),
    levels_khz=tuple(range(600_000, 1_800_001, 100_000)),
    volts_at_mhz=((1500, 0.860), (1800, 0.926)),
    idle_farads=0.25e-9,
    core_farads=0.52e-9,
    cycles_per_host_second=6_000_000_000,
    sensor="ina219",
    sensor_interval_s=0.02,
    rails=(RailSpec("supply", 5.1, 2.41, feeds_cpus=True, shunt_ohms=0.1, noise_w=0.05),),
    kelvin_per_w=7.0,
    throttle_c=80.0,
)
_SPECS = (
    _PI4,
    replace(
        _PI4,
        kind="pi4-orbit",
        model="Raspberry Pi 4 Model B in orbit",
        rails=(replace(_PI4.rails[0], static_w=2.0),),
        kelvin_per_w=15.0,
        heat_time_constant_s=266.0,
        sink_under_ambient_k=15.0,
    ),
    Spec(
        kind="pi5",
        model="Raspberry Pi 5 Model B Rev 1.1",
        driver="cpufreq-dt",
        governor="ondemand",
        clusters=(4,),
        levels_khz=tuple(range(1_500_000, 2_400_001, 100_000)),
        volts_at_mhz=tuple((1500 + 100 * step, mv / 1e3) for step, mv in enumerate(_PI5_MILLIVOLTS)),
        idle_farads=0.65e-9,
        core_farads=1.1e-9,
        cycles_per_host_second=4_000_000_000,
        sensor="pmic",
        sensor_interval_s=0.1,
        rails=(
            RailSpec("3V3_SYS", 3.3, 0.21, noise_w=0.003),
            RailSpec("1V8_SYS", 1.8, 0.29, noise_w=0.003),
            RailSpec("1V1_SYS", 1.1, 0.2, noise_w=0.003),
            RailSpec("0V8_SW", 0.8, 0.27, noise_w=0.003),
            RailSpec("VDD_CORE", 0.875, 0.0, feeds_cpus=True, noise_w=0.03),
            RailSpec("HDMI", 5.07, 0.07, noise_w=0.003),
        ),
        kelvin_per_w=4.0,
        throttle_c=80.0,
    ),
    Spec(
        kind="jetson-nano",
        model="NVIDIA Jetson Nano Developer Kit",
        driver="tegra-cpufreq",
        governor="schedutil",
        clusters=(4,),
        levels_khz=(*_NANO_KHZ, 1326000, 1428000, 1479000),
        volts_at_mhz=((710, 0.8), (1479, 1.0)),
        idle_farads=0.15e-9,
        core_farads=0.5e-9,
        cycles_per_host_second=6_000_000_000,
        sensor="ina3221-iio",
        sensor_interval_s=0.054,
        rails=(
            RailSpec("POM_5V_IN", 5.08, 0.93, feeds_cpus=True),
            RailSpec("POM_5V_GPU", 5.08, 0.0, in_total=False),
            RailSpec("POM_5V_CPU", 5.08, 0.12, feeds_cpus=True, in_total=False),
        ),
        kelvin_per_w=6.0,
        throttle_c=97.0,
        power_mode="MAXN",
    ),
    Spec(
        kind="orin-nano",
        model="NVIDIA Orin Nano Developer Kit",
        driver="tegra194",
        governor="schedutil",
        clusters=(4, 2),
        levels_khz=_orin_levels(1_510_400),
        volts_at_mhz=_ORIN_VOLTS,
        idle_farads=0.3e-9,
        core_farads=0.5e-9,
        cycles_per_host_second=4_000_000_000,
        sensor="ina3221-hwmon",
        sensor_samples=512,
        sensor_interval_s=0.02,
        rails=(
            RailSpec("VDD_IN", 4.9, 4.56, feeds_cpus=True),
            RailSpec("VDD_CPU_GPU_CV", 4.89, 0.25, feeds_cpus=True, in_total=False),
            RailSpec("VDD_SOC", 4.9, 1.48, in_total=False),
        ),
        kelvin_per_w=5.0,
        throttle_c=99.0,
        floor_khz=729_600,
        power_mode="15W",
    ),
    Spec(
        kind="agx-orin",
        model="Jetson AGX Orin",
        driver="tegra194",
        governor="schedutil",
        clusters=(4, 4, 4),
        levels_khz=_orin_levels(2_201_600),
        volts_at_mhz=_ORIN_VOLTS,
        idle_farads=0.6e-9,
        core_farads=0.5e-9,
        cycles_per_host_second=4_000_000_000,
        sensor="ina3221-hwmon",
        sensor_samples=512,
        sensor_interval_s=0.02,
        rails=(
            RailSpec("VDD_GPU_SOC", 19.98, 2.34, shunt_ohms=0.002, noise_w=0.15),
            RailSpec("VDD_CPU_CV", 19.98, 0.22, feeds_cpus=True, shunt_ohms=0.002, noise_w=0.15),
            RailSpec("VIN_SYS_5V0", 5.06, 4.03, shunt_ohms=0.002, noise_w=0.05),
            RailSpec("NC", 0.0, 0.0, in_total=False),
            RailSpec("VDDQ_VDD2_1V8AO", 5.06, 0.3, in_total=False, shunt_ohms=0.002),
            RailSpec("NC", 0.0, 0.0, in_total=False),
        ),
        kelvin_per_w=2.0,
        throttle_c=99.0,
        floor_khz=729_600,
        power_mode="MAXN",
    ),
)
KINDS = tuple(each.kind for each in _SPECS)


def spec(kind: str) -> Spec:
    if kind not in KINDS:
        raise InputError(f'there is no virtual board "{kind}"; choose from {", ".join(KINDS)}')
    return _SPECS[KINDS.index(kind)]
