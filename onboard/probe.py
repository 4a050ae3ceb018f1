"""What a host can set and measure. Probing changes nothing."""

import time
from pathlib import Path
from typing import Any

from onboard.drivers import board_for
from onboard.drivers.boards.board import BoardConfig
from protocol.base.errors import InputError


def probe(root: Path, meter: str = "auto", shunt_ohms: float | None = None) -> dict[str, Any]:
    """Describes the host whose `/` is `root`, in BoardInfo's keys. `frequency_control` is None without cpufreq."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder")
    config = BoardConfig(kind="hardware", root=root, meter=meter, shunt_ohms=shunt_ohms)
    info = board_for(config, None, time.monotonic).describe()
    return info.model_dump(mode="json") | ({} if info.policies else {"frequency_control": None})


def _clock(policy: dict[str, Any]) -> str:
    if policy["frequencies_hz"]:
        levels = " ".join(f"{hz / 1e6:g}" for hz in policy["frequencies_hz"]) + " MHz"
    elif policy["range_hz"]:
        levels = " to ".join(f"{hz / 1e6:g}" for hz in policy["range_hz"]) + " MHz, no table"
    else:
        levels = "no levels"
    return f"CPUs {','.join(map(str, policy['cpus']))}: {levels}"


def render(result: dict[str, Any]) -> str:
    rows = [("Board", f"{result['model']} ({result['machine']}, {result['cores']} cores)")]
    if result["power_mode"]:
        rows.append(("Mode", result["power_mode"]))
    rows += [("Clock", _clock(policy)) for policy in result["policies"]] or [("Clock", "cannot be set")]
    if meter := result["meter"]:
        rate = f"{'a running mean over' if meter['refresh_s'] else 'every'} {meter['interval_s'] * 1e3:.4g} ms"
        rows.append(("Meter", f"{meter['name']}, {meter['power_w']:.2f} W now ({meter['label']}), {rate}"))
        rows.append(("Covers", meter["covers"]))
    else:
        rows.append(("Meter", "none"))
    if result["meter_hint"]:
        rows.append(("Hint", result["meter_hint"]))
    rows.append(("Cycles", result["cycles_method"]))
    rows += [("Problem", problem) for problem in result["problems"]]
    return "\n".join(f"{name:<8} {text}" for name, text in rows)
