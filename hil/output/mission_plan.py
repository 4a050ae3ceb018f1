"""What `smec plan` shows of a mission of hours. All of it is modelled, and in the mission's own seconds."""

from collections.abc import Iterator, Sequence
from typing import Any

from hil.output.format_numbers import counted, data_size
from protocol.plan import Plan
from protocol.plan.timeline import Environment, Timeline

MOST_ROWS = 24

Row = tuple[str, ...]


def timeline_json(plan: Plan, timeline: Timeline, environment: Environment) -> dict[str, Any]:
    satellites = [
        states.model_dump(include={"sunlit", "load_w", "charge_wh", "temperature_c"})
        | {"stored_bits": None if satellite.storage_bits is None else states.stored_bits}
        for satellite, states in zip(plan.satellites, timeline.satellites, strict=True)
    ]
    downlinks = [
        {"station": environment.stations[downlink.station].name}
        | downlink.model_dump(include={"satellite", "start_s", "end_s", "bits"})
        for downlink in timeline.downlinks
    ]
    return {"edges_s": timeline.edges_s, "satellites": satellites, "downlinks": downlinks}


def mission_lines(plan: Plan, timeline: Timeline, environment: Environment) -> Iterator[str]:
    start = f", from {environment.start:%Y-%m-%d %H:%M:%S} UTC" if environment.start else ""
    epochs = counted(len(timeline.edges_s) - 1, "epoch")
    yield (
        f"Mission   {counted(plan.images, 'image')} in {counted(len(plan.tasks), 'task')} on "
        f"{counted(len(plan.satellites), 'satellite')}; {_hms(timeline.edges_s[-1])} in {epochs}{start}"
    )
    for index, station in enumerate(environment.stations):
        sent_bits = [each.bits for each in timeline.downlinks if each.station == index and each.bits]
        share = f"{data_size(sum(sent_bits))} in {counted(len(sent_bits), 'downlink')}"
        yield f"Station   {station.name} gets {share if sent_bits else 'nothing'}"


def limit_lines(plan: Plan, timeline: Timeline) -> Iterator[str]:
    """For each limit, the satellite that comes closest to it."""
    charges, heats, stores = [], [], []
    for n, (satellite, states) in enumerate(zip(plan.satellites, timeline.satellites, strict=True)):
        if (battery := satellite.battery) and states.charge_wh:
            charge_wh = min(states.charge_wh)
            room = (charge_wh - battery.floor_wh) / battery.capacity_wh
            is_broken = not timeline.keeps_floor and room < 0
            text = (
                f"lowest {charge_wh:.4g} Wh ({100 * charge_wh / battery.capacity_wh:.1f} %)"
                f" {_where(n, states.charge_wh, charge_wh, timeline)}; "
                f"{'that BREAKS its floor of' if is_broken else 'the floor is'} {battery.floor_wh:.4g} Wh"
            )
            charges.append((room, n, text))
        if (thermal := satellite.thermal) and states.temperature_c:
            highest_c = max(states.temperature_c)
            text = (
                f"highest {highest_c:.1f} °C {_where(n, states.temperature_c, highest_c, timeline)}; "
                f"the limit is {thermal.max_c:g} °C, less a margin of {thermal.margin_k:g} K"
            )
            heats.append((thermal.max_c - thermal.margin_k - highest_c, n, text))
        if (room_bits := satellite.storage_bits) is not None and states.stored_bits:
            most_bits = max(states.stored_bits)
            text = (
                f"fullest {data_size(most_bits)} {_where(n, states.stored_bits, most_bits, timeline)}; "
                f"it holds {data_size(room_bits)}"
            )
            stores.append((-most_bits / max(room_bits, 1.0), n, text))
    for title, found in (("Charge", charges), ("Heat", heats), ("Storage", stores)):
        if found:
            yield f"{title:<10}{min(found)[2]}"


def task_rows(plan: Plan) -> list[Row]:
    """Under a row of headings. Times count from the start of the mission."""
    rows: list[Row] = [("Task", "Source", "Images", "Start", "Delivered", "Due")]
    for task in plan.tasks[:MOST_ROWS]:
        delivered = "" if task.delivered_s is None else _hms(task.delivered_s)
        due = "" if task.deadline_s is None else _hms(task.start_s + task.deadline_s)
        rows.append((task.name, str(task.source), str(task.images), _hms(task.start_s), delivered, due))
    if (others := len(plan.tasks) - MOST_ROWS) > 0:
        rows.append((f"{others} more in --json", *[""] * 5))
    return rows


def _where(satellite: int, values: Sequence[float], value: float, timeline: Timeline) -> str:
    return f"on satellite {satellite} at {_hms(timeline.edges_s[values.index(value)])}"


def _hms(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
