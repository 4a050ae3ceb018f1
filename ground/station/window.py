"""One window of a long mission: which frames it needs, and the state that it starts from. No I/O.

Compressed strips cannot be put into a store without being made. So a run that flies a window first captures the
earlier frames that still have something on board, and brings their strips to where the plan has them. Charge and
temperature are held at the plan's values for the start of the window until that lead-in is over.
"""

from bisect import bisect_left

from ground.station.journal import Window
from protocol.base.errors import InputError
from protocol.plan import Plan
from protocol.plan.segmentation import cut


def window_of(plan: Plan, from_s: float, until_s: float) -> Window:
    """The window between two of the mission's seconds. Raises InputError if nothing is on board in that time."""
    given = f"--window {from_s:g}:{until_s:g}"
    if plan.timeline is None:
        raise InputError(f"{given}: only a mission of hours has windows, and this is a task of seconds")
    if not 0 <= from_s < until_s < float("inf"):
        raise InputError(f"{given}: it must start at 0 or later, and end after it starts")
    lives_s = {
        index: (frame.capture_s or 0.0, max(strip.itinerary.down_s for strip in strips if strip.itinerary))
        for index, (frame, strips) in enumerate(zip(plan.frames, cut(plan), strict=True))
        if strips
    }
    frames = tuple(k for k, (captured_s, down_s) in lives_s.items() if captured_s < until_s and down_s >= from_s)
    if not frames:
        times_s = [time_s for life in lives_s.values() for time_s in life]
        later_s = min((time_s for time_s in times_s if time_s >= until_s), default=None)
        hint = f"the last image goes down at {max(times_s, default=0):.0f} s"
        raise InputError(
            f"{given}: no image is captured or on board in that time; "
            + (hint if later_s is None else f"the next is captured at {later_s:.0f} s")
        )
    return Window(from_s=from_s, until_s=until_s, begin_s=min(from_s, lives_s[frames[0]][0]), frames=frames)


def starts_amid_work(plan: Plan, window: Window) -> bool:
    """Whether the plan has some computer at work in the epoch that ends with the window's start, or holds it."""
    if plan.timeline is None or (epoch := bisect_left(plan.timeline.edges_s, window.from_s) - 1) < 0:
        return False
    pairs = zip(plan.timeline.satellites, plan.satellites, strict=True)
    return any(heat_w > satellite.idle_w + 1e-6 for each, satellite in pairs for heat_w in each.heat_w[epoch:][:1])
