"""What the ground knows of each strip: whose job it is, and whether it has arrived. No I/O."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from protocol.plan import Plan
from protocol.plan.segmentation import Job, cut, job_for


class DeliveryLedger:
    """Every strip is `open` until it is delivered, once, or `abandoned` with a reason.

    `jobs` holds those that differ from the plan's. `unconfirmed` were delivered, and the source has not been told.
    `unseen_frames` were due while the source was out of touch, and nothing has yet shown that it captured them.
    Strips that lie `outside` a run's window are neither awaited nor lost.
    """

    def __init__(self, plan: Plan) -> None:
        self.frames = list(cut(plan))
        self.strips = [strip for frame in self.frames for strip in frame]
        self.open = set(range(len(self.strips)))
        self.sources = [plan.source_of(frame) for frame in range(len(self.frames))]
        self.outside: set[int] = set()
        self.abandoned: dict[int, str] = {}
        self.jobs: dict[int, Job | None] = {}
        self.attempts: Counter[int] = Counter()
        self.being_checked: Counter[int] = Counter()
        self.unconfirmed: list[int] = []
        self.unseen_frames: set[int] = set()
        self._seen_frames: set[int] = set()

    def job(self, strip: int) -> Job | None:
        return self.jobs[strip] if strip in self.jobs else job_for(self.strips[strip].share)

    def arrived(self, strip: int) -> bool:
        """A whole transfer is on the ground. Returns whether it is wanted; if so, call `checked` in time."""
        if strip in self.open:
            self.being_checked[strip] += 1
            self.see([strip])
        return strip in self.open

    def checked(self, strip: int, sound: bool) -> bool:
        """Returns whether this is the strip's one delivery."""
        self.being_checked[strip] -= 1
        if not self.being_checked[strip]:
            del self.being_checked[strip]
        if not sound or strip not in self.open:
            return False
        self.open.remove(strip)
        self.unconfirmed.append(strip)
        return True

    def see(self, strips: Iterable[int]) -> None:
        """Notes that these strips exist somewhere, which shows that their frames were captured."""
        frames = {self.strips[strip].frame for strip in strips if strip in self.open}
        self._seen_frames |= frames
        self.unseen_frames -= frames

    def doubt(self, frames: Iterable[int]) -> None:
        self.unseen_frames |= set(frames) - self._seen_frames

    def abandon(self, strip: int, reason: str) -> None:
        self.open.remove(strip)
        self.abandoned[strip] = reason

    def leave_out(self, strips: Collection[int]) -> None:
        self.open.difference_update(strips)
        self.outside.update(strips)

    def source_of(self, strip: int) -> int:
        return self.sources[self.strips[strip].frame]

    def awaited(self, next_frames: Mapping[int, int]) -> set[int]:
        """The open strips of which no copy is on the ground, from before the next frame of each of these sources."""
        past = [frame < next_frames.get(source, 0) for frame, source in enumerate(self.sources)]
        return {strip for strip in self.open if past[self.strips[strip].frame]} - self.being_checked.keys()
