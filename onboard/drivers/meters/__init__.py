"""Finds a host's power meter, built in or a plug-in, by its name.

`auto` takes the first of these that is present. The gain errors are assumed. A failed reading, or one of 0 W, is
missing.

    Meter                    Covers                                                 Interval             Gain error
    ina3221                  A Jetson module, without its carrier board             The chip's           5 %
    ina219, ina226, ina260   All that is fed through the shunt                      The chip's, >= 20 ms 1 %
    pmic                     A Pi 5's rails: no regulators, USB, HATs, NVMe or fan  100 ms               5 %
    rapl                     x86 packages and memory                                20 ms, as a counter  5 %

`auto` passes over an INA3221 without labels, and an INA238 and its kin, but `probe` and `smec doctor` point them out.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from onboard.drivers.meters import hwmon, ina2xx, ina3221, rapl
from onboard.drivers.meters.meter import Meter
from onboard.drivers.meters.plugin import PluginMeter
from onboard.drivers.meters.pmic import Pmic
from onboard.drivers.system import host
from onboard.drivers.system.firmware import Firmware
from protocol.base import plugins
from protocol.base.errors import HardwareError

__all__ = ["NAMES", "Meter", "find_meter", "is_plugin", "unread_sensor"]

PMIC_MODELS = ("Raspberry Pi 5", "Raspberry Pi Compute Module 5")
UNREAD_CHIPS = ("ina209", "ina228", "ina233", "ina237", "ina238")


class MeterSearch(NamedTuple):
    """What to look for. `name` is a kind of meter, or "auto" for any; `detail` is what followed it after a colon."""

    root: Path
    name: str
    detail: str
    shunt_ohms: float | None


def _ina3221(search: MeterSearch) -> Meter | None:
    rails = ina3221.find_rails(search.root, search.shunt_ohms)
    if any(rail.is_labelled or search.name != "auto" for rail in rails):
        return ina3221.Ina3221(rails, search.detail.split("+") if search.detail else ())
    return None


def _ina2xx(search: MeterSearch) -> Meter | None:
    chips = hwmon.devices(search.root, [chip for chip in ina2xx.CHIPS if search.name in ("auto", chip)])
    chips = [(chip, folder) for chip, folder in chips if search.detail in ("", hwmon.address(folder))]
    if len(chips) > 1:
        choices = " or ".join(f'"{chip}:{hwmon.address(folder)}"' for chip, folder in chips)
        raise HardwareError(f"several power monitors are connected; set meter to the one in the supply: {choices}")
    return ina2xx.Ina2xx(*chips[0], search.shunt_ohms) if chips else None


def _pmic(search: MeterSearch) -> Meter | None:
    pmic = Pmic(Firmware(search.root))
    return pmic if pmic.rails or search.name != "auto" or host.model(search.root).startswith(PMIC_MODELS) else None


def _rapl(search: MeterSearch) -> Meter | None:
    return rapl.Rapl(zones) if (zones := rapl.find_zones(search.root)) else None


Finder = Callable[[MeterSearch], Meter | None]

# In the order in which "auto" tries them. It never picks a plug-in.
BUILT_IN: dict[str, Finder] = {
    "ina3221": _ina3221,
    **dict.fromkeys(ina2xx.CHIPS, _ina2xx),
    "pmic": _pmic,
    "rapl": _rapl,
}
NAMES = ("auto", "none", *BUILT_IN)


def is_plugin(choice: str) -> bool:
    return choice.partition(":")[0] not in NAMES


def _finders(choice: str) -> Iterable[Finder]:
    name, _, detail = choice.partition(":")
    if is_plugin(choice) and (plugins.source_of(choice) or choice in plugins.installed("meter")):
        return [lambda _: PluginMeter(choice)]
    if is_plugin(choice) or (detail and not name.startswith("ina")):
        raise HardwareError(
            f'there is no meter "{choice}"; choose from {", ".join(NAMES)}, or a deployed plug-in, as FILE:CLASS'
        )
    return dict.fromkeys(finder for known, finder in BUILT_IN.items() if name in ("auto", known))


def find_meter(root: Path, choice: str = "auto", shunt_ohms: float | None = None) -> Meter | None:
    """`choice` is one of NAMES, `ina3221:RAIL+RAIL`, a chip with its address, as in `ina219:1-0041`, or a plug-in."""
    name, _, detail = choice.partition(":")
    for finder in _finders(choice):
        if meter := finder(MeterSearch(root, name, detail, shunt_ohms)):
            return meter
    if name not in ("auto", "none"):
        fix = "run `smec deploy` to bind it, and check its wiring" if name in ina2xx.CHIPS else "check its driver"
        raise HardwareError(f'the meter "{choice}" was not found; {fix}')
    return None


def unread_sensor(root: Path) -> str | None:
    """A power sensor that `auto` passes over, with what to do about it."""
    if names := [rail.name for rail in ina3221.find_rails(root) if not rail.is_labelled]:
        return (
            f"an INA3221 has the channels {', '.join(names)}, but no labels; "
            f'name the one in the supply, as in meter = "ina3221:{names[0]}", and give its shunt_ohms'
        )
    for chip, folder in hwmon.devices(root, UNREAD_CHIPS):
        return (
            f"the {chip} at {hwmon.address(folder)} is not a chip that the agent reads; "
            "read it with a command under external_meter, or fit an INA219, INA226 or INA260"
        )
    return None
