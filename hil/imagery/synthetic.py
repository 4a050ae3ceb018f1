"""Seeded terrain for runs without imagery.

It is shaded relief with land cover, whose parameters were tuned to nine real 8-bit scenes (NAIP, NEON, Sentinel-2,
Landsat). On crops of 512 x 504, its median lossless ratio was 2.02 against their 1.86, and its median PSNR at ratios 5
to 20 was within 1 dB of theirs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hil.imagery.raster import Pixels

# Amplitudes are in 8-bit levels, chosen so that lossless ratios and rate-distortion curves fall among real scenes'.
_RELIEF = 15.0
_TEXTURE = 4.0
_COVER = 13.0
_TINT = 3.5
_SENSOR_NOISE = 0.75
_LARGEST_FEATURE_PX = 96
_DEEP_SIGNAL_BITS = 14  # Deep sensors leave headroom: a scene does not span 16 bits.


def synthetic_scene(rows: int, columns: int, bands: int = 3, bits_per_sample: int = 8, seed: int = 0) -> Pixels:
    """Shaded relief under patches of smooth and rough land cover, shaped (rows, columns, bands).

    Its statistics for each pixel do not depend on its size, so a small camera sees a crop of the same kind of land.
    """
    random = np.random.default_rng(seed)
    relief = _field(random, rows, columns, slope=1.35)
    texture = _field(random, rows, columns, slope=0.5)
    land = _field(random, rows, columns, slope=1.9)
    cover = np.clip(np.floor(land * 1.5) + 3, 0, 5).astype(np.uint8)
    roughness = np.array([0.1, 0.25, 1.0, 0.5, 1.6, 0.8], np.float32)
    brightness = np.array([-2.0, -1.2, 0.2, -0.5, 0.6, 1.5], np.float32)
    shade = 110 + _RELIEF * relief * np.sqrt(roughness)[cover] + _TEXTURE * texture * roughness[cover]
    scale = 2.0 ** (min(bits_per_sample, _DEEP_SIGNAL_BITS) - 8)
    pixels = np.empty((rows, columns, bands), np.uint8 if bits_per_sample == 8 else np.uint16)
    for band in range(bands):
        colours = (_COVER * brightness + _TINT * random.standard_normal(len(brightness))).astype(np.float32)
        plane = shade * random.uniform(0.85, 1.1) + colours[cover]
        plane += _SENSOR_NOISE * random.standard_normal((rows, columns), np.float32)
        pixels[..., band] = np.clip(np.rint(plane * scale), 0, 2**bits_per_sample - 1)
    return pixels


def _field(random: np.random.Generator, rows: int, columns: int, slope: float) -> NDArray[np.float32]:
    """Noise of unit variance whose amplitude falls as spatial frequency to the power of `slope`."""
    shape = [fft.next_fast_len(max(side, 2 * _LARGEST_FEATURE_PX), real=True) for side in (rows, columns)]
    down, across = fft.fftfreq(shape[0]).astype(np.float32), fft.rfftfreq(shape[1]).astype(np.float32)
    amplitude = (down[:, None] ** 2 + across**2 + _LARGEST_FEATURE_PX**-2) ** (-slope / 2)
    spectrum = random.standard_normal((*amplitude.shape, 2), np.float32).view(np.complex64)[..., 0] * amplitude
    field: NDArray[np.float32] = fft.irfft2(spectrum, shape)
    field /= field.std()
    return field[:rows, :columns]
