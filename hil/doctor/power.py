"""Whether a meter's readings can be those of the board that it is on."""

from protocol.messages.hardware import MeterInfo

# Watts with one core busy, by words in a board's model. They are wide, and catch a wrong chip or shunt.
BELIEVABLE_W = {
    "Raspberry Pi 3": (1.0, 8.0),
    "Raspberry Pi 4": (1.5, 10.0),
    "Raspberry Pi 5": (1.0, 14.0),
    "Jetson Nano": (0.8, 12.0),
    "Xavier NX": (1.5, 22.0),
    "Orin Nano": (2.0, 28.0),
    "Orin NX": (2.0, 42.0),
    "AGX": (2.5, 65.0),
}
LEAST_RISE = 0.03  # From idle at the lowest clock to one core busy at the top one. A Pi 4 gains about 40 %.


def implausible_reading(model: str, meter: MeterInfo, idle_w: float | None, busy_w: float) -> tuple[str, str] | None:
    """What is implausible about the readings and what to check, or None."""
    for board, (least_w, most_w) in BELIEVABLE_W.items():
        if board in model and not least_w <= busy_w <= most_w:
            text = f"{meter.name} reads {busy_w:.3g} W, and this kind of board draws {least_w:g} to {most_w:g} W"
            return text, 'check shunt_ohms, and name the chip that is fitted, as in meter = "ina226"'
    if idle_w and busy_w - idle_w < max(LEAST_RISE * idle_w, meter.resolution_w):
        text = f"{meter.name} does not rise under load: {idle_w:.2f} W idle, and {busy_w:.2f} W with one core busy"
        return text, "check that it is in this board's supply, and that the board has no second one"
    return None
