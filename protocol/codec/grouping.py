"""From a slab's coefficients to its groups of levels, sorted by class. This is the reference for `compiled`."""

from typing import NamedTuple

import numpy as np

from protocol.codec import contexts, quantiser
from protocol.codec.header import Array, Method
from protocol.codec.packing import QUAD
from protocol.codec.transform import Grid


class Sorted(NamedTuple):
    """One slab at one step. `starts` says where each class starts in `groups`, the end included."""

    means: Array
    groups: Array
    starts: list[int]
    beyond: Array


def sort(labels: Array, classes: int) -> tuple[Array, list[int]]:
    """The stable order by class, and where each class starts in it, the end included."""
    order = labels.argsort(kind="stable")
    return order, labels.searchsorted(np.arange(classes + 1, dtype=np.uint8), sorter=order).tolist()


def gather(levels: quantiser.Levels, scan: contexts.Scan) -> tuple[Array, Array]:
    """The groups in coding order, and the sum of each one's magnitudes."""
    members = contexts.members(levels.folded.view(QUAD))
    groups = np.empty((*members[0].shape, 4), QUAD)
    for index, member in enumerate(members):
        groups[..., index] = member
    scanned = groups.reshape(len(scan.order), -1).take(scan.order, axis=0)
    return scanned.reshape(-1, 4), contexts.group_sums(levels.magnitudes).take(scan.order, axis=0)


def sort_slab(
    slab: Array, grid: Grid, block_rows: int, method: Method, step: float, largest: float, rounding_eighths: int
) -> Sorted:
    scan = contexts.scan(grid.block_height)
    levels = quantiser.quantise(slab, grid, block_rows, step, largest, rounding_eighths)
    groups, sums = gather(levels, scan)
    means = contexts.measure_means(sums[: contexts.stored_cells(method, scan)])
    labels = contexts.classify(sums, contexts.scales(means, method, scan), method, scan, slice(0, None))
    order, starts = sort(labels, len(contexts.CLASSES[method].widths))
    return Sorted(means, groups.take(order, axis=0), starts, levels.beyond)
