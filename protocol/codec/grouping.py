"""Turns a slab's coefficients into groups of levels sorted by class, and back. `lossy` defines these terms."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from protocol.codec import contexts, packing, quantiser
from protocol.codec.backend import Streams
from protocol.codec.header import Array, CodecError, Method, SegmentHeader, damaged
from protocol.codec.packing import QUAD
from protocol.codec.transform import RUN_BLOCKS, Grid

GROUP_LEVELS = 4 * RUN_BLOCKS


class Sorted(NamedTuple):
    """One slab at one step. `starts` says where each class starts in `groups`, the end included."""

    means: Array
    groups: Array
    starts: list[int]
    beyond: Array


class StoredPart(NamedTuple):
    """A part as a segment holds it. `counts` has each class's number of groups."""

    step: float
    counts: list[int]
    streams: Streams


def miscounted() -> CodecError:
    return damaged("its levels do not match its class counts")


def sort(labels: Array, classes: int) -> tuple[Array, list[int]]:
    """The stable order by class, and where each class starts in it, the end included."""
    order = labels.argsort(kind="stable")
    return order, labels.searchsorted(np.arange(classes + 1, dtype=np.uint8), sorter=order).tolist()


def gather(levels: quantiser.Levels, scan: contexts.CellOrder) -> tuple[Array, Array]:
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


def merge(slabs: Sequence[Sorted]) -> tuple[Array, list[int]]:
    """All the groups by class, and where each class starts."""
    if len(slabs) == 1:
        return slabs[0].groups, slabs[0].starts
    labels = range(len(slabs[0].starts) - 1)
    pieces = [slab.groups[slab.starts[label] : slab.starts[label + 1]] for label in labels for slab in slabs]
    return np.concatenate(pieces), [sum(starts) for starts in zip(*(slab.starts for slab in slabs), strict=True)]


class PartReader:
    """Unpacks a part, and then hands out its slabs in order."""

    def __init__(self, part: StoredPart, header: SegmentHeader, spans: Sequence[range]) -> None:
        self._method, self._grid = header.method, Grid.of(header)
        self._scan = contexts.scan(self._grid.block_height)
        self._step = part.step
        widths = contexts.CLASSES[header.method].widths
        groups, streams = part.counts, part.streams
        stored = contexts.stored_cells(header.method, self._scan)
        self._means = iter(streams.take(len(spans) * stored * header.bands).reshape(len(spans), stored, -1))
        starts = [0, *accumulate(groups)]
        quads = packing.unpack(streams, [4 * start for start in starts], widths)
        large = int(np.count_nonzero(quantiser.is_large(quads.view(np.uint8))))
        self._classes = [quads.view(f"V{GROUP_LEVELS}")[start:end] for start, end in pairwise(starts)]
        self._beyond = packing.unpack_large(streams, large)
        streams.finish()

    def slab(self, block_rows: int) -> Array:
        folded = np.empty(self._grid.slab_shape(block_rows), np.uint8)
        groups = self._unsort(folded.shape[3] // RUN_BLOCKS)
        for index, member in enumerate(contexts.members(folded.view(QUAD))):
            member[...] = groups[..., index].reshape(member.shape)
        slab, self._beyond = quantiser.dequantise(folded, self._beyond, self._grid, block_rows, self._step)
        return slab

    def _unsort(self, runs: int) -> Array:
        """One slab's groups, which it takes from the front of each class."""
        scan, classes = self._scan, self._classes
        scale = contexts.scales(next(self._means), self._method, scan)
        groups = np.empty((len(scan.order), self._grid.planes, runs, 4), QUAD)
        magnitudes = np.zeros(groups.shape[:3], np.uint16)
        for diagonal in scan.diagonals:
            labels = contexts.classify(magnitudes, scale, self._method, scan, diagonal)
            order, starts = sort(labels, len(classes))
            pieces = []
            for label, (start, end) in enumerate(pairwise(starts)):
                if end > start:
                    pieces.append(classes[label][: end - start])
                    classes[label] = classes[label][end - start :]
            if len(found := np.concatenate(pieces)) != len(order):
                raise miscounted()
            groups[diagonal].reshape(-1).view(found.dtype).put(order, found)
            magnitudes[diagonal] = contexts.folded_sums(groups[diagonal])
        return groups[scan.order.argsort()]
