"""Finds hwmon devices by name, since their numbers change from boot to boot."""

from collections.abc import Collection
from pathlib import Path

from onboard.drivers.system import sysfs

PATTERNS = ("sys/class/hwmon/hwmon*", "sys/bus/i2c/drivers/ina*/*/hwmon/hwmon*")
DEFAULT_MICROOHMS = 10_000  # The shunt that the kernel's drivers assume when they are told of none.


def devices(root: Path, chips: Collection[str]) -> list[tuple[str, Path]]:
    """The name and folder of each device that is one of `chips`, once, although sysfs shows it in several places."""
    found: dict[str, tuple[str, Path]] = {}
    for pattern in PATTERNS:
        for folder in sysfs.in_number_order(root.glob(pattern)):
            chip = sysfs.read_text(folder / "name") or folder.parents[2].name
            if chip in chips:
                found[f"{folder.name} {chip}"] = chip, folder
    return list(found.values())


def address(folder: Path) -> str:
    """A device's I2C bus and address, as in 1-0040."""
    real = folder.resolve()
    return real.parents[1].name if real.parents[1].name[:1].isdigit() else folder.name


def update_interval_s(folder: Path) -> float:
    """The time between the chip's readings, or zero if it does not say."""
    return max(sysfs.read_int(folder / "update_interval") or 0, 0) / 1e3
