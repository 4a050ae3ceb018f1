"""Rate control: finds the steps at which a segment has its planned size.

The work is the same whatever the scene or the segment before. A large segment is coded once, in up to three parts, each
of which corrects the size model for those that follow. A segment of one slab is quantised twice.

The three parts are a fifth of the slabs to calibrate the size model, the bulk, and a last few at the step that fills
what remains. A miss is mended by coding the last part again, and steps that would lie far apart by coding the whole at
one step.

A segment of one slab has up to 320,000 samples. Its first pass only finds the size: with zstd and from 3,000 bytes up,
from the streams' entropy and without compressing them. The second pass is made even if the first would fit, so that a
calibration on one scene predicts another.

Where the ratio cannot be met, as for 1 x 96 x 3 samples at ratio 10, the step of a block's mean is at most a tenth of
the peak, so that the result is still a picture. The same step replaces one that meets the ratio only by losing the
means: over a quarter of the peak, with a PSNR under 15 dB.
"""

import math
from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

from protocol.codec.header import Method
from protocol.codec.lossy import CodedPart, Draft, Written
from protocol.codec.quantiser import CODES_PER_OCTAVE, ROUNDING_EIGHTHS, STEP_CODES
from protocol.codec.sizes import SizeModel, slab_sizes

TOLERANCE = 0.02
_SEGMENT_TOLERANCE = 0.018
_TASK_TOLERANCE = 0.004
_MOST_REPAID = 0.005  # Of a segment's size.

_TABLE_BYTES = {Method.COARSE: 30, Method.FINE: 450}  # About what header and code tables take, at any step.
_ESTIMATED_FROM_BYTES = 3000  # Below this zstd is quick, and its size is hard to foresee.
_JITTER_BYTES = 40  # zstd's chance matches move a size by so much between neighbouring steps.
_SMALL_PART_EVERY_SLABS = 5
_WIDEST_SPREAD_CODES = CODES_PER_OCTAVE * 2 // 3  # A fifth of the slabs at a step so far off loses about 0.3 dB.
_MENDS = 2

# After so many passes any size within the segment's tolerance will do. A small segment's size is too erratic for more.
_EXACTING_PASSES = {Method.COARSE: 2, Method.FINE: 6}
_INTERPOLATED_PASSES = 3
_PASSES = 10
_ROUNDINGS = (ROUNDING_EIGHTHS, 2, 4, 1, 5, 0)  # A jump in size that skips the target lies elsewhere for another one.


class _Pass(NamedTuple):
    code: int
    size: int


class RateControl:
    """Chooses the steps for one segment after another.

    It keeps the size model's last error, as the next first guess, and the bytes missed so far, which later segments
    make up.
    """

    def __init__(self) -> None:
        self._size_over_model = 1.0
        self._planned_bytes = self._excess_bytes = 0.0

    def forget_scene(self) -> None:
        self._size_over_model = 1.0

    def record(self, size: int, target: float) -> None:
        self._planned_bytes += target
        self._excess_bytes += size - target

    def meet(self, draft: Draft, target: float) -> Written:
        """The segment nearest to `target` bytes."""
        aim = target - min(max(self._excess_bytes, -_MOST_REPAID * target), _MOST_REPAID * target)
        model = SizeModel(draft.sizes)
        if draft.grid.slab_count > 1:
            return self._in_parts(draft, model, aim, target)
        tables = min(_TABLE_BYTES[draft.header.method], aim / 4)
        code = model.code((aim - tables) / self._size_over_model)
        if draft.header.codec == "zstd" and aim >= _ESTIMATED_FROM_BYTES:
            size, earlier = draft.estimate(code), None
        else:
            written = draft.write(code)
            size, earlier = len(written.data), (_Pass(code, len(written.data)), written)
        factor = _factor(size, tables, model.size(code))
        self._remember(factor)
        return self._search(draft, model, model.code((aim - tables) / factor), aim, target, earlier)

    def _remember(self, factor: float) -> None:
        self._size_over_model = min(max(factor, 0.7), 1.5)

    def _in_parts(self, draft: Draft, model: SizeModel, aim: float, target: float) -> Written:
        """A few slabs calibrate the model, most follow, and a last few take the step that fills what remains."""
        tables = min(_TABLE_BYTES[draft.header.method], aim / 8)
        weights = slab_sizes(draft.sizes, model.code(aim / self._size_over_model))
        waiting = _plan_parts(weights)
        parts: list[CodedPart] = []
        factor, spent, modelled = self._size_over_model, 0, 0.0
        while waiting:
            rest = SizeModel(draft.sizes[[index for slabs in waiting for index in slabs]])
            code = rest.code((aim - spent - tables * len(waiting)) / factor)
            if parts and abs(code - parts[-1].code) > _WIDEST_SPREAD_CODES:
                self._remember(factor)
                return self._search(draft, model, model.code((aim - tables) / factor), aim, target)
            slabs = waiting.pop(0)
            parts.append(draft.part(slabs, code))
            spent += len(parts[-1].data)
            modelled += (SizeModel(draft.sizes[slabs]) if waiting else rest).size(code)
            factor = _factor(spent, tables * len(parts), modelled)
        self._remember(factor)
        written = draft.join(parts)
        for _ in range(_MENDS):
            if self._suits(len(written.data), target):
                return written
            size = len(parts[-1].data)
            code = rest.code(rest.size(code) + (aim - len(written.data)) / _factor(size, tables, rest.size(code)))
            if abs(code - parts[-2].code) > _WIDEST_SPREAD_CODES:
                break
            parts[-1] = draft.part(slabs, code)
            written = draft.join(parts)
        if self._suits(len(written.data), target):
            return written
        return self._search(draft, model, model.code((aim - tables) / factor), aim, target)

    def _suits(self, size: int, target: float) -> bool:
        """Whether this size meets the segment's tolerance, and keeps the task's total within its own."""
        jitter = _JITTER_BYTES if target >= _ESTIMATED_FROM_BYTES else 0.5
        allowance = max(_TASK_TOLERANCE * (self._planned_bytes + target), abs(self._excess_bytes), jitter)
        return _fits(size, target) and abs(self._excess_bytes + size - target) <= allowance

    def _search(
        self,
        draft: Draft,
        model: SizeModel,
        code: int,
        aim: float,
        target: float,
        earlier: tuple[_Pass, Written] | None = None,
    ) -> Written:
        """Codes the whole segment at one step after another, closing in on the size from both sides."""
        tried, candidates = ([earlier[0]], [earlier[1]]) if earlier else ([], [])
        passes = 0
        for rounding in _ROUNDINGS:
            for _ in range(_PASSES):
                written = draft.write(code, rounding)
                tried.append(_Pass(code, len(written.data)))
                passes += 1
                best = min(
                    [*candidates, written], key=lambda it: (not _fits(len(it.data), target), abs(len(it.data) - aim))
                )
                candidates, size = [best], len(best.data)
                if self._suits(size, target) or (
                    passes >= _EXACTING_PASSES[draft.header.method] and _fits(size, target)
                ):
                    return best
                if (following := _next_code(model, tried, aim)) is None:
                    break
                code = following
            if len({size > aim for _, size in tried}) == 1:  # No step gives so large or so small a size.
                break
            tried = []
        return best


def _factor(size: float, tables: float, modelled: float) -> float:
    return max(size - tables, size / 2) / modelled


def _spaced(sizes: list[float], offset: float) -> list[int]:
    """Picks a sample of slabs, evenly spaced by bytes so that nodata and flat sea do not stand for the rest."""
    count = round(len(sizes) / _SMALL_PART_EVERY_SLABS) or 1
    ends = [*accumulate(sizes)]
    return sorted({bisect_left(ends, ends[-1] * (index + offset) / count) for index in range(count)})


def _plan_parts(sizes: list[float]) -> list[list[int]]:
    """The slabs of each part, in the order of coding."""
    first = _spaced(sizes, 0.5)
    others = [index for index in range(len(sizes)) if index not in first]
    last = [others[place] for place in _spaced([sizes[index] for index in others], 0.6)]
    return [slabs for slabs in (first, [index for index in others if index not in last], last) if slabs]


def _fits(size: int, target: float) -> bool:
    return abs(target / size - 1) <= _SEGMENT_TOLERANCE


def _next_code(model: SizeModel, tried: list[_Pass], aim: float) -> int | None:
    """The next step code to try, or None if none is left between those that were too fine and too coarse."""
    fine = max((it for it in tried if it.size > aim), default=None)
    coarse = min((it for it in tried if it.size <= aim), default=None)
    low, high = fine.code if fine else -1, coarse.code if coarse else len(STEP_CODES)
    if high - low <= 1:
        return None
    if fine and coarse:
        share = math.log(fine.size / aim) / math.log(fine.size / coarse.size)
        margin = 0.25 if len(tried) > _INTERPOLATED_PASSES else 0  # Interpolation alone can creep towards a jump.
        guess = low + (high - low) * min(max(share, margin), 1 - margin)
    else:
        # Still on one side after a correction: the size is flatter than the model says, so stride further each time.
        code, size = tried[-1]
        move = abs(model.code(model.size(code) * aim / size) - code)
        guess = code + math.copysign(max(move * 1.5 ** max(len(tried) - 2, 0), 4 ** (len(tried) - 1)), size - aim)
    return min(max(round(guess), low + 1), high - 1)
