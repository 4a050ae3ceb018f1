"""How far strips of each size lie from their operating points' straight lines. Pure.

Rate control codes a strip in more or fewer parts by its size, at any ratio. So a codec's ratios are pooled, which
steadies the sizes that have few strips. But a part weighs more at a high ratio, where the rest is cheap, so a ratio's
own strips count for more as they grow in number.
"""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from ground.costs.profile import OperatingPoint
from protocol.messages.trials import Cost

LEAST_STRIPS = 10  # Fewer say more about chance than about their size.
POOL_STRIPS = 10  # What the pool is worth in a ratio's own strips: those scatter by 10 %, and ratios differ by 3 %.
MOSTLY = 0.5


def with_size_factors(measured: Sequence[tuple[OperatingPoint, Sequence[Cost]]], row_bits: int) -> list[OperatingPoint]:
    own = [_over_the_line(point, costs, row_bits) for point, costs in measured]
    pools: defaultdict[tuple[str, int], defaultdict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for (point, _), by_size in zip(measured, own, strict=True):
        for bits, factors in by_size.items():
            pools[point.codec, point.effort][bits] += factors
    return [
        point.model_copy(update={"size_factors": _blended(by_size, pools[point.codec, point.effort])})
        if by_size
        else point
        for (point, _), by_size in zip(measured, own, strict=True)
    ]


def _over_the_line(point: OperatingPoint, costs: Sequence[Cost], row_bits: int) -> dict[int, list[float]]:
    """Each strip's time over the line's, by its bits. Empty for a point that rate control has little part in."""
    by_size: dict[int, list[float]] = {}
    for cost in costs if not point.thin and point.lossless_share < MOSTLY else ():
        bits = cost.rows * row_bits
        by_size.setdefault(bits, []).append(cost.busy_s / cost.repeats / point.seconds(bits))
    return by_size


def _blended(own: dict[int, list[float]], pool: dict[int, list[float]]) -> tuple[tuple[float, float], ...]:
    return tuple(
        (float(bits), fmean([*own.get(bits, ()), *[fmean(pooled)] * POOL_STRIPS]))
        for bits, pooled in sorted(pool.items())
        if len(pooled) >= LEAST_STRIPS
    )
