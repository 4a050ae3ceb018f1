"""Joins the boards of several profiles, and pools two calibrations of one board.

Each pooled operating point is the mean of the two, weighted by their strips. So calibrations for two codecs, or on two
scenes, can be used together.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from ground.costs.profile import BoardProfile, Imagery, Level, OperatingPoint, Profile
from protocol.base.errors import InputError

T = TypeVar("T")
Row = TypeVar("Row", OperatingPoint, Level)

_TIMES = ("seconds_per_bit", "fixed_s", "cycles_per_bit", "fixed_cycles")
_POINT_MEANS = (*_TIMES, "achieved_ratio", "spread", "lossless_share")
_LEVEL_MEANS = ("power_w", "uncertainty_w", "occupancy", "speed", "own_speed", "throughput_bps")


def boards_of(profiles: Sequence[Profile]) -> list[BoardProfile]:
    """Boards of one kind that stand for the same satellites are one board, calibrated more than once."""
    first = profiles[0].camera
    for camera in (profile.camera for profile in profiles):
        if (camera.bands, camera.bits_per_sample) != (first.bands, first.bits_per_sample):
            raise InputError(
                f"the profiles cannot be joined: one was measured on {first.bands} bands of {first.bits_per_sample} "
                f"bits, and another on {camera.bands} of {camera.bits_per_sample}"
            )
    boards = [_noting_size(board, profile, profiles[0]) for profile in profiles for board in profile.boards]
    return list(map(_pooled, _groups(boards, _identity)))


def with_boards(profiles: Sequence[Profile], boards: Sequence[BoardProfile]) -> Profile:
    """One profile of these boards, which names the images and the plug-ins of all the calibrations."""
    seen = [profile.imagery for profile in profiles]
    imagery = Imagery(
        description="; ".join(dict.fromkeys(each.description for each in seen)),
        synthetic=any(each.synthetic for each in seen),
        files=tuple(dict.fromkeys(name for each in seen for name in each.files)),
        tiles=tuple(dict.fromkeys(tile for each in seen for tile in each.tiles)),
    )
    quick = any(profile.quick for profile in profiles)
    plugins = {name: digest for profile in reversed(profiles) for name, digest in profile.plugins.items()}
    joined = {"boards": tuple(boards), "imagery": imagery, "quick": quick, "plugins": plugins}
    return profiles[0].model_copy(update=joined)


def _identity(board: BoardProfile) -> Hashable:
    """Two real boards may have played the same satellite at different times, and their names tell them apart."""
    is_real = board.info.is_physical
    return board.kind, board.power_label, board.name if is_real else board.satellites


def _noting_size(board: BoardProfile, own: Profile, first: Profile) -> BoardProfile:
    if own.camera == first.camera:
        return board
    note = f"it was measured on images of {own.camera.width_px} x {own.camera.height_px} pixels"
    return board.model_copy(update={"notes": (*board.notes, note)})


def _groups(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _pooled(boards: Sequence[BoardProfile]) -> BoardProfile:
    first = boards[0]
    if len(boards) == 1:
        return first
    points = _groups(
        (point for board in boards for point in _points_at(board, first.host_speed)),
        lambda point: (point.codec, point.effort, point.mode, point.ratio),
    )
    levels = _groups((level for board in boards for level in board.levels), lambda it: (it.frequency_hz, it.busy_cores))
    return first.model_copy(
        update={
            "points": tuple(map(_pooled_point, points)),
            "levels": tuple(_mean(same, [1] * len(same), _LEVEL_MEANS) for same in levels),
            "relay": next((board.relay for board in boards if board.relay), None),
            "screening": next((board.screening for board in boards if board.screening), None),
            "notes": tuple(dict.fromkeys(note for board in boards for note in board.notes)),
            "samples": tuple(sample for board in boards for sample in board.samples),
            "relay_samples": tuple(sample for board in boards for sample in board.relay_samples),
        }
    )


def _points_at(board: BoardProfile, host_speed: float | None) -> list[OperatingPoint]:
    """The board's operating points, as a paced host would have measured them at that speed."""
    factor = board.host_speed / host_speed if board.host_speed and host_speed else 1.0
    return [
        point.model_copy(update={key: value and factor * value for key, value in point if key in _TIMES})
        for point in board.points
    ]


def _pooled_point(same: Sequence[OperatingPoint]) -> OperatingPoint:
    """The mean, weighted by strips. Points from thin strips count only if there are no others."""
    points = [point for point in same if not point.thin] or same
    strips = [point.strips for point in points]
    noise = sum(p.strips * 10 ** (-p.psnr_db / 10) for p in points if p.psnr_db is not None) / sum(strips)
    return _mean(points, strips, _POINT_MEANS).model_copy(
        update={
            "strips": sum(strips),
            "psnr_db": -10 * math.log10(noise) if noise else None,
            "worst_psnr_db": min((p.worst_psnr_db for p in points if p.worst_psnr_db is not None), default=None),
        }
    )


def _mean(rows: Sequence[Row], weights: Sequence[int], keys: Sequence[str]) -> Row:
    means = {}
    for key in keys:
        pairs = zip((getattr(row, key) for row in rows), weights, strict=True)
        if known := [(value, weight) for value, weight in pairs if value is not None]:
            means[key] = sum(value * weight for value, weight in known) / sum(weight for _, weight in known)
    return rows[0].model_copy(update=means)
