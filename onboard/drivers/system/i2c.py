"""Tells the kernel of a power monitor on an I2C bus. It needs root, and only the standard library.

A chip that is not the one named is refused: an INA226 that is bound as an INA219 would read 26.1 W for 4.08 W.
"""

import contextlib
import ctypes
import fcntl
import os
import struct
import subprocess
import sys
from pathlib import Path

from onboard.drivers.system import sysfs

DEVICES = "sys/bus/i2c/devices"
USUAL_PLACE = "1-0040"  # A Pi's header, and the address with which the modules are sold.
PLACE = r"[0-9]{1,4}-00[0-7][0-9a-f]"
# What each chip may answer when it is asked for its identity. None is for those that have no such register.
IDENTITIES: dict[str, tuple[str | None, ...]] = {
    "ina219": (None,),
    "ina220": (None,),
    "ina226": ("ina226",),
    "ina230": ("ina226", None),
    "ina231": ("ina226", None),
    "ina260": ("ina260",),
}
TEXAS_INSTRUMENTS = 0x5449
MAKER_REGISTERS = (0xFE, 0x3E)  # The next register names the die.
I2C_SLAVE_FORCE, I2C_SMBUS, SMBUS_READ, SMBUS_WORD = 0x0706, 0x0720, 1, 3


class BindingError(Exception):
    """A sensor cannot be bound to its driver. The text gives the cause and the fix."""


def _load(module: str) -> None:
    with contextlib.suppress(OSError):
        subprocess.run(["modprobe", "--quiet", module], check=False)


def _word(bus: int, register: int) -> int:
    data = ctypes.create_string_buffer(34)
    fcntl.ioctl(bus, I2C_SMBUS, struct.pack("BBIP", SMBUS_READ, register, SMBUS_WORD, ctypes.addressof(data)))
    low, high = divmod(int.from_bytes(data.raw[:2], sys.byteorder), 256)  # The chips send the high byte first.
    return high << 8 | low


def identify(root: Path, place: str) -> str | None:
    """The name in a chip's identity registers, or None if it has none. Raises OSError if nothing answers."""
    number, _, address = place.partition("-")
    _load("i2c-dev")
    bus = os.open(root / f"dev/i2c-{number}", os.O_RDWR)
    try:
        fcntl.ioctl(bus, I2C_SLAVE_FORCE, int(address, 16))
        _word(bus, 0)
        for register in MAKER_REGISTERS:
            with contextlib.suppress(OSError):  # A chip may refuse a register that it lacks.
                if _word(bus, register) == TEXAS_INSTRUMENTS:
                    die = f"{_word(bus, register + 1) >> 4:x}"
                    return {"227": "ina260", "322": "ina3221"}.get(die, f"ina{die}")
        return None
    finally:
        os.close(bus)


def _name(root: Path, place: str) -> str | None:
    return sysfs.read_text(root / DEVICES / place / "name")


def place_of(root: Path, chip: str) -> str:
    """The bus and address at which such a chip is already bound, or else the usual ones."""
    places = (path.name for path in sysfs.in_number_order((root / DEVICES).glob("[0-9]*-*")))
    return next((place for place in places if _name(root, place) == chip), USUAL_PLACE)


def bind(root: Path, chip: str, place: str) -> bool:
    """Binds the chip to its driver, and returns False if it was bound already.

    The driver accepts any chip as the one that it is told, so the chip's identity is checked first.
    """
    number, _, address = place.partition("-")
    bus, bound = root / DEVICES / f"i2c-{number}", _name(root, place)
    if not bus.exists():
        raise BindingError(f"there is no I2C bus {number}; on a Pi, put dtparam=i2c_arm=on in config.txt, and reboot")
    if bound is not None and bound not in IDENTITIES:
        raise BindingError(f'{place} belongs to a {bound}; give the sensor\'s place, as in meter = "{chip}:1-0041"')
    try:
        identity = identify(root, place)
    except OSError as error:
        if bound == chip:
            return False
        raise BindingError(f"nothing answers at {place} ({error.strerror}); check the wiring and address") from error
    if identity not in IDENTITIES[chip]:
        found = f"an {identity}" if identity else "one that gives no identity, such as an ina219"
        raise BindingError(f"the chip at {place} is no {chip} but {found}; correct meter in the testbed file")
    if bound == chip and (root / DEVICES / place / "driver").exists():
        return False
    if bound and not unbind(root, place):
        raise BindingError(f"the device tree has an {bound} at {place}; correct its overlay, or set meter to match")
    _load("ina2xx")
    sysfs.write(bus / "new_device", f"{chip} 0x{address}")
    if not (root / DEVICES / place / "driver").exists():
        unbind(root, place)
        raise BindingError(f"this kernel has no driver for an {chip}; upgrade it, or use an external_meter")
    return True


def unbind(root: Path, place: str) -> bool:
    number, _, address = place.partition("-")
    try:
        sysfs.write(root / DEVICES / f"i2c-{number}/delete_device", f"0x{address}")
    except OSError:
        return False
    return True
