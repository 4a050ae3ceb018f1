"""A Jetson's INA3221 monitors, through iio on JetPack 4 and hwmon from JetPack 5.

A module's total is VDD_IN or POM_5V_IN. On an AGX Orin it is VDD_GPU_SOC + VDD_CPU_CV + VIN_SYS_5V0, and on an AGX
Xavier all six rails. For other modules the user names rails that do not overlap, or a channel and its shunt, as in
`ina3221:in1`.

The chip shows a running mean, whose time constant is `samples` x one round of conversions: 430 ms as JetPack 5 sets it,
and 54 ms on JetPack 4. A calibration waits six time constants after each change of load, and energy is corrected by
adding the time constant x the reading's rise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from onboard.drivers.meters import hwmon
from onboard.drivers.meters.meter import SHORTEST_INTERVAL_S, WITHOUT_METER, Gauge, assumed_shunt, unreadable
from onboard.drivers.system import sysfs
from protocol.messages.hardware import MeterInfo

IIO_PATTERN = "sys/bus/i2c/drivers/ina3221x/*/iio:device*"
IIO_INTERVAL_S = 0.054  # 64 averages of six 140 us conversions, as NVIDIA's device trees set; sysfs does not say.
CONVERSIONS_MS = (0.14, 0.204, 0.332, 0.588, 1.1, 2.116, 4.156, 8.244)
CHANNELS = (1, 2, 3)  # Of hwmon. The later ones are shunt voltages and their sum.
SHUNT_STEP_V = 40e-6
USUAL_SHUNT_MICROOHMS, USUAL_MILLIVOLTS = 5000, 5000
TOTALS = (  # Rails that make up a module's power without overlap. Any other rail is fed from one of these.
    ("VDD_IN",),  # TX2, Xavier NX, Orin NX, Orin Nano
    ("POM_5V_IN",),  # Nano
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin
    ("GPU", "CPU", "SOC", "CV", "VDDRQ", "SYS5V"),  # AGX Xavier
)


@dataclass(frozen=True)
class Rail:
    """One supply rail, whose power is the product of the numbers in `files` and `unit_w`.

    `settings` are the files that give its name and its lag.
    """

    name: str
    files: tuple[Path, ...]
    settings: tuple[Path, ...]
    unit_w: float
    step_w: float
    interval_s: float
    refresh_s: float | None = None
    is_labelled: bool = True
    is_shunt_assumed: bool = False


def _step_w(millivolts: int | None, microohms: float | None) -> float:
    return abs((millivolts or USUAL_MILLIVOLTS) * 1e-3 * SHUNT_STEP_V / ((microohms or USUAL_SHUNT_MICROOHMS) * 1e-6))


def _timing_s(folder: Path) -> tuple[float, float]:
    """The time constant of the chip's running mean, and the time of one round of conversions.

    Some drivers count `samples` in `update_interval` and some do not. So a value that one round could have is taken
    for one round, with the shortest conversion that fits, which is NVIDIA's choice.
    """
    samples, shown_s = max(sysfs.read_int(folder / "samples") or 1, 1), hwmon.update_interval_s(folder)
    channels = sum(sysfs.read_int(folder / f"in{channel}_enable") != 0 for channel in CHANNELS)
    rounds_s = (2 * channels * conversion_ms / 1e3 for conversion_ms in CONVERSIONS_MS)
    if round_s := next((each for each in rounds_s if abs(each - shown_s) <= 0.5e-3), None):
        return samples * round_s, round_s
    if shown_s < samples * 2 * CONVERSIONS_MS[0] / 1e3:
        return samples * shown_s, shown_s
    return shown_s, shown_s / samples


def _hwmon_rails(folder: Path, prefix: str, shunt_ohms: float | None) -> Iterator[Rail]:
    """One chip's rails. Without a device tree its channels have no labels, and the kernel guesses their shunts."""
    has_labels = any((folder / f"in{channel}_label").exists() for channel in CHANNELS)
    interval_s, round_s = _timing_s(folder)
    for channel in CHANNELS:
        label, *files = (folder / name.format(channel) for name in ("in{}_label", "in{}_input", "curr{}_input"))
        if not (label if has_labels else files[0]).exists():
            continue
        microohms = sysfs.read_int(folder / f"shunt{channel}_resistor")
        scale = 1.0
        if shunt_ohms and not has_labels:
            scale = (microohms or hwmon.DEFAULT_MICROOHMS) * 1e-6 / shunt_ohms
        yield Rail(
            name=(sysfs.read_text(label) or "") if has_labels else f"{prefix}in{channel}",
            files=tuple(files),
            settings=(label, folder / "samples", folder / "update_interval"),
            unit_w=1e-6 * scale,
            step_w=_step_w(sysfs.read_int(files[0]), microohms) * scale,
            interval_s=interval_s,
            refresh_s=round_s,
            is_labelled=has_labels,
            is_shunt_assumed=not (has_labels or shunt_ohms) and microohms in (None, hwmon.DEFAULT_MICROOHMS),
        )


def find_rails(root: Path, shunt_ohms: float | None = None) -> list[Rail]:
    """The rails of all INA3221 chips. `shunt_ohms` applies to channels without labels.

    Such a channel is named as in `in1`, or as in `1-0040.in1` if there are several chips.
    """
    rails: list[Rail] = []
    chips = [folder for _, folder in hwmon.devices(root, ["ina3221"])]
    for folder in chips:
        rails += _hwmon_rails(folder, f"{hwmon.address(folder)}." if len(chips) > 1 else "", shunt_ohms)
    for folder in sysfs.in_number_order(root.glob(IIO_PATTERN)):
        for channel in (0, 1, 2):
            step_w = _step_w(sysfs.read_int(folder / f"in_voltage{channel}_input"), None)
            label, power = folder / f"rail_name_{channel}", folder / f"in_power{channel}_input"
            if label.exists():
                rails.append(Rail(sysfs.read_text(label) or "", (power,), (label,), 1e-3, step_w, IIO_INTERVAL_S))
    return rails


class Ina3221(Gauge):
    """Adds up a module's rails. `chosen` names the rails to add on a module that is not in TOTALS."""

    def __init__(self, rails: Sequence[Rail], chosen: Sequence[str] = ()) -> None:
        named = {rail.name: rail for rail in reversed(rails)}
        totals = [tuple(dict.fromkeys(chosen))] if chosen else TOTALS
        names = next((total for total in totals if named.keys() >= set(total)), ())
        self._rails = [named[name] for name in names]
        self.problem = unreadable(path for rail in self._rails or rails for path in (*rail.settings, *rail.files))
        if not names and not self.problem:
            self.problem = (
                f"the INA3221 has the rails {', '.join(sorted(named))}, and which make up the total is not known; "
                f'name those that do not overlap, as in meter = "ina3221:RAIL+RAIL", {WITHOUT_METER}'
            )
        elif not self.problem and any(rail.is_shunt_assumed for rail in self._rails):
            self.problem = assumed_shunt("ina3221")
        interval_s = max([SHORTEST_INTERVAL_S, *(rail.interval_s for rail in self._rails)])
        refresh_s = max([SHORTEST_INTERVAL_S, *(rail.refresh_s or rail.interval_s for rail in self._rails)])
        self.info = MeterInfo(
            name="ina3221",
            label="measured",
            covers=" + ".join(names) + ("" if chosen else ": the module, without its carrier board"),
            interval_s=interval_s,
            refresh_s=refresh_s if refresh_s < interval_s else None,
            resolution_w=math.hypot(*(rail.step_w for rail in self._rails)),
            relative_error=0.05,
        )

    def _read_w(self) -> float | None:
        total_w = 0.0
        for rail in self._rails:
            values = [value for path in rail.files if (value := sysfs.read_int(path)) is not None]
            if len(values) < len(rail.files):
                return None
            total_w += math.prod(values) * rail.unit_w
        return total_w
