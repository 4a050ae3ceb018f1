"""Finds orbital planes from the gaps between satellites' orbits, since no one tolerance suits every constellation.

Starlink's satellites keep within about a degree of their plane, in clumps, and the next plane may be two degrees away.
Angles here are between the orbits' planes: a degree of right ascension is sin(inclination) of one.

1. Satellites at one altitude whose orbits lie within 0.2 degrees of each other form a clump.
2. Two clumps of three or more are different planes if they are 0.8 degrees apart. Closer ones are different planes if
   each reaches round the whole orbit, and the gap is over twice the width of either.
3. Any other satellite joins the nearest plane, if that is within 2 degrees and at most half as far as the next.

The ring never reaches over 2 degrees from satellite 0. Satellites whose period differs by over 0.2 %, such as spares,
are left out with a notice.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ground.mission.geometry import Floats

REACH_DEG = 2.0  # No satellite of a ring is further than this from satellite 0's plane.
CLEAR_GAP_DEG = 0.8  # Clumps this far apart are different planes, whatever else holds.
_CLUMP_GAP_DEG = 0.2
_FEWEST = 3  # A smaller clump is a stray, and no evidence of a plane.

Indices = NDArray[np.intp]


def angles_deg(normals: Floats, others: Floats) -> Floats:
    angles: Floats = np.degrees(np.arccos(np.clip(normals @ others.T, -1, 1)))
    return angles


def plane_of_first(normals: Floats, phases_deg: Floats) -> NDArray[np.bool_]:
    """Which satellites share the first one's plane. All fly at one altitude; a phase is the place along the orbit."""
    apart = angles_deg(normals, normals)
    count, clump_of = connected_components(apart < _CLUMP_GAP_DEG, directed=False)
    clumps = [np.flatnonzero(clump_of == label) for label in range(count)]
    cores = [clump for clump in clumps if len(clump) >= _FEWEST]
    within_reach: NDArray[np.bool_] = apart[0] < REACH_DEG
    if not cores:
        return within_reach
    joined = np.array([[not _are_two_planes(a, b, apart, phases_deg) for b in cores] for a in cores])
    count, plane_of_core = connected_components(joined, directed=False)
    planes = [np.concatenate([cores[i] for i in np.flatnonzero(plane_of_core == label)]) for label in range(count)]
    # A stray belongs to a plane only if that is clearly the nearest. The last column stands for none.
    gaps = np.column_stack([*(apart[:, plane].min(axis=1) for plane in planes), np.full(len(apart), 2 * REACH_DEG)])
    nearest, second = np.sort(gaps, axis=1)[:, :2].T
    plane_of = np.where(2 * nearest <= second, gaps.argmin(axis=1), count)
    same: NDArray[np.bool_] = plane_of == plane_of[0]
    return same & within_reach


def _are_two_planes(one: Indices, other: Indices, apart: Floats, phases_deg: Floats) -> bool:
    """Closer clumps are two planes if each is narrow beside the gap, and is a ring by itself."""
    gap = apart[np.ix_(one, other)].min()
    if gap >= CLEAR_GAP_DEG:
        return True
    return all(gap > 2 * apart[np.ix_(c, c)].max() and _encircles(phases_deg[c]) for c in (one, other))


def _encircles(phases_deg: Floats) -> bool:
    ordered = np.sort(phases_deg % 360)
    return bool(np.diff(ordered, append=ordered[0] + 360).max() < 180)
