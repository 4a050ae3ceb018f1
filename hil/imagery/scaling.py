"""Turns signed and floating-point samples into the whole numbers from 0 to 65535 that a camera gives.

Whole numbers up to 65535 stay as they are. Reflectance, whose brightest values lie between 0.01 and 2, is multiplied by
10,000, as Sentinel-2 stores it. Multiples of 1/255 up to 1 are multiplied by 255. Any others are multiplied by the
power of ten that brings the brightest between 2,000 and 20,000, though values up to 65535 are not reduced. Values below
zero are clipped if they are at most 1 % of the samples; otherwise all are raised until the lowest is 0.
"""

import math
from dataclasses import dataclass

import numpy as np

from hil.imagery.raster import Pixels, Planes

TOP = 65_535
REFLECTANCE_FACTOR = 10_000  # As Sentinel-2 and PlanetScope store it.
_REFLECTANCES = (0.01, 2.0)  # The brightest values of a scene in reflectance. Cloud and snow pass 1.
_CLIPPED_SHARE = 0.01  # With more samples below zero than this, they are signal and not noise.


@dataclass(frozen=True)
class Scaling:
    """sample = round(value x factor) + offset, clipped to 0..65535."""

    factor: float = 1
    offset: int = 0
    rounds: bool = False

    def apply(self, planes: Planes) -> tuple[Planes, int]:
        """Unsigned samples, and how many were clipped. A masked one becomes 0, unless it was unsigned already."""
        if _is_unsigned(planes):
            return planes, 0
        samples, clipped = np.empty(planes.shape, np.uint16), 0
        for band, plane in enumerate(planes):
            values = np.rint(plane.filled(0).astype(np.float64) * self.factor) + self.offset
            values[np.ma.getmaskarray(plane)] = 0
            samples[band] = values.clip(0, TOP)
            clipped += int(np.count_nonzero(samples[band] != values))
        return np.ma.MaskedArray(samples, np.ma.getmask(planes)), clipped


def choose_scaling(values: Pixels) -> Scaling:
    """From a sample of a scene's values, with the lowest and the highest among them."""
    if _is_unsigned(values) or not values.size:
        return Scaling()
    values = values.astype(np.float64)
    factor = _factor(values)
    scaled = np.rint(values * factor)
    rounds = bool((scaled != values).any())
    if np.mean(scaled < 0) <= _CLIPPED_SHARE:
        return Scaling(factor, 0, rounds)
    if np.quantile(scaled, 0.999) - scaled.min() > TOP:
        factor /= 10
    return Scaling(factor, -int(np.rint(values.min() * factor)), rounds or factor != 1)


def _is_unsigned(values: Pixels) -> bool:
    return values.dtype.kind == "u" and values.dtype.itemsize <= 2


def _factor(values: Pixels) -> float:
    brightest = float(np.quantile(np.abs(values), 0.999)) or float(np.abs(values).max())  # A few glints decide nothing.
    if brightest <= TOP and (values == np.rint(values)).all():
        return 1
    if 0.5 / 255 < brightest <= 1 and np.abs(values * 255 - np.rint(values * 255)).max() < 1e-3:
        return 255  # An 8-bit image that was divided by 255.
    if _REFLECTANCES[0] <= brightest <= _REFLECTANCES[1]:
        return REFLECTANCE_FACTOR
    power = math.floor(math.log10(_REFLECTANCES[1] * REFLECTANCE_FACTOR / brightest))
    return float(10.0 ** (max(power, 0) if brightest <= TOP else power))
