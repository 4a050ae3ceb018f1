"""Numbers as they are shown to people."""

import math


def figure(value: float) -> str:
    """Three significant digits, and no exponent for everyday sizes."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:#.3g}".rstrip(".") if value else "0"


def plural(count: int, noun: str) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count} {plural(count, noun)}"


def round_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def percent(value_pct: float) -> str:
    return f"{value_pct:.1f} %" if abs(value_pct) < 999.95 else f"{value_pct:,.0f} %"


def plus_minus(value: float, error: float, sign: str = "") -> str:
    """The error to two significant digits, and the value to the same place. `sign` "+" marks a positive value."""
    if error <= 1e-9 * abs(value):  # Equal values differ by this much in their last bits.
        return f"{sign if value > 0 else ''}{figure(value)} ± 0"
    error = float(f"{error:.2g}")
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:{sign},.{places}f} ± {error:,.{places}f}"


def ranges(numbers: list[int]) -> str:
    """Rising numbers, as "0-3, 7"."""
    present = set(numbers)
    ends = zip((n for n in numbers if n - 1 not in present), (n for n in numbers if n + 1 not in present), strict=True)
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in ends)


def duration(seconds: float) -> str:
    """In seconds up to ten minutes, then in minutes, and from an hour in hours and minutes."""
    if abs(seconds) < 600:
        return f"{figure(seconds)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{seconds / 60:.1f} min" if hours < 1 else f"{hours} h {minutes:02d} min"


def time_unit(span_s: float) -> tuple[float, str]:
    """The seconds in a unit that suits an axis of that length, and its name."""
    return (3600.0, "hours") if span_s > 3 * 3600 else (60.0, "minutes") if span_s > 300 else (1.0, "seconds")


def data_unit(bits: float) -> tuple[float, str]:
    """The bits in the largest decimal unit of bytes that the amount fills, and its name."""
    units = ((8e12, "TB"), (8e9, "GB"), (8e6, "MB"))
    return next((unit for unit in units if bits >= unit[0]), (8e3, "kB"))


def data_size(bits: float) -> str:
    unit_bits, name = data_unit(bits / 0.9995)  # What rounds to 1,000 of one unit is 1.00 of the next.
    return f"{figure(bits / unit_bits)} {name}"
