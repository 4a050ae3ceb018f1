"""The permissions that an unprivileged agent needs. Each rule opens named files to one group, and nothing else."""

from collections.abc import Collection

GROUP = "smec"
OPTIONAL_GROUPS = ("video",)  # For vcgencmd; the user joins it where it exists.
TMPFILES_PATH = "/etc/tmpfiles.d/smec.conf"
UDEV_PATH = "/etc/udev/rules.d/90-smec.rules"
SHARED_FOLDER = "/run/lock/smec"  # Where the agents of one host agree on its clock.

FIX = f"run `smec deploy`, which opens it to the group {GROUP}, and start the agent as a member of that group"
USE_PACING = 'to emulate the clock instead, set clocks = "paced" for this board'

_POLICY = "/sys/devices/system/cpu/cpufreq/policy*"
_WRITTEN = [f"{_POLICY}/scaling_{name}" for name in ("governor", "setspeed", "min_freq", "max_freq")]
_TUNED = ("conservative", "interactive", "ondemand", "schedutil")
# A governor's tunables are made anew whenever it comes back. The event lets the agent have udev open them again.
_REOPENED = [
    *(f"{folder}/{governor}/*" for folder in (_POLICY, _POLICY.rpartition("/")[0]) for governor in _TUNED),
    "/sys/devices/system/cpu/cpu0/uevent",
]
_INA3221 = "/sys/bus/i2c/drivers/ina3221/*/hwmon/hwmon*"  # JetPack 5 keeps these for root.
_SETTINGS = [f"{_INA3221}/{name}" for name in ("samples", "update_interval")]
_READ = [
    f"{_POLICY}/cpuinfo_cur_freq",
    "/sys/class/powercap/intel-rapl:*/energy_uj",
    "/sys/bus/i2c/drivers/ina3221x/*/iio:device*/rail_name_*",
    "/sys/bus/i2c/drivers/ina3221x/*/iio:device*/in_power*_input",
    *(f"{_INA3221}/{name}" for name in ("in[123]_label", "in[123]_input", "curr[123]_input")),
]
READ_MODES = dict.fromkeys(_READ, "0440") | dict.fromkeys(_SETTINGS, "0640")
FILE_MODES = dict.fromkeys([*_WRITTEN, *_REOPENED], "0664") | READ_MODES


class Denied(str):
    """The text of a problem whose cause is a missing permission."""


def _modes(public: Collection[str]) -> dict[str, str]:
    """The mode for each pattern, except the `public` ones: everyone can read those, and a rule would end that."""
    return {pattern: mode for pattern, mode in FILE_MODES.items() if pattern not in public}


def tmpfiles_rules(group: str = GROUP, public: Collection[str] = ()) -> str:
    """The text for TMPFILES_PATH, which is applied at each boot, and at once by `systemd-tmpfiles --create`."""
    lines = [f"z {pattern} {mode} root {group} -" for pattern, mode in _modes(public).items()]
    lines.append(f"d {SHARED_FOLDER} 2775 root {group} -")
    return "\n".join(["# Lets the smec-testbed agent set CPU clocks and read power sensors.", *lines, ""])


def udev_rules() -> str:
    """The text for UDEV_PATH, which applies the tmpfiles rules again when a driver is loaded late in the boot."""
    apply = f'RUN+="/bin/systemd-tmpfiles --create {TMPFILES_PATH}"'
    matches = [
        'SUBSYSTEM=="powercap"',
        'SUBSYSTEM=="iio"',
        'SUBSYSTEM=="hwmon"',
        'SUBSYSTEM=="cpu"',
        'SUBSYSTEM=="module", KERNEL=="*cpufreq*"',
    ]
    lines = [f'ACTION=="add|change|online", {match}, {apply}' for match in matches]
    return "\n".join(["# Applies smec-testbed's file permissions to devices that appear late.", *lines, ""])


def shell_commands(group: str = GROUP, public: Collection[str] = ()) -> str:
    """A script for root that gives the same permissions until the next boot, on a board without systemd."""
    return f"install -d -m 2775 -g {group} {SHARED_FOLDER}\n" + "".join(
        f'for file in {pattern}; do if [ -e "$file" ]; then chgrp {group} "$file"; chmod {mode} "$file"; fi; done\n'
        for pattern, mode in _modes([*public, *_REOPENED]).items()
    )
