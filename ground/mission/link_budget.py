"""The downlink's signal-to-noise ratio and rate at a given range.

In decibels, SNR = power + both gains - pointing loss - free-space loss - noise. A mode must hold for the whole slot. As
in the paper, there is no roll-off, atmosphere or interference.

The paper states 2.16 Gb/s at the edge of coverage, but its parameters alone give 2.30. The default pointing loss of 0.6
dB, which gives 2.169, comes from its authors' public routing simulator; that the paper used it too is an inference.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ground.mission.geometry import LIGHT_SPEED_M_PER_S
from ground.mission.modcods import MODES
from ground.scenario import DownlinkSettings

_PAPER_NOISE_DBW = -119.32
_PAPER_BANDWIDTH_MHZ = 500.0


def noise_dbw(downlink: DownlinkSettings) -> float:
    """sigma^2. Unless the scenario gives it, it is the paper's, in proportion to the bandwidth."""
    if downlink.noise_dbw is not None:
        return downlink.noise_dbw
    return _PAPER_NOISE_DBW + 10 * math.log10(downlink.bandwidth_mhz / _PAPER_BANDWIDTH_MHZ)


def snr_db(downlink: DownlinkSettings, range_m: ArrayLike) -> NDArray[np.float64]:
    """gamma: free-space loss and white noise, less the pointing loss."""
    wavelength_m = LIGHT_SPEED_M_PER_S / (downlink.carrier_ghz * 1e9)
    path_loss_db: NDArray[np.float64] = 20 * np.log10(4 * np.pi * np.asarray(range_m, np.float64) / wavelength_m)
    gains_db = downlink.satellite_gain_dbi + downlink.station_gain_dbi - downlink.pointing_loss_db
    return 10 * math.log10(downlink.power_w) + gains_db - noise_dbw(downlink) - path_loss_db


def rate_bps(downlink: DownlinkSettings, range_m: ArrayLike) -> NDArray[np.float64]:
    """R_k: the bandwidth times the efficiency of the best mode that holds at this range; 0 where none does."""
    thresholds_db = [mode.threshold_db + downlink.margin_db for mode in MODES]
    rates = np.array([0.0, *(mode.bits_per_symbol for mode in MODES)]) * (downlink.bandwidth_mhz * 1e6)
    return np.asarray(rates[np.searchsorted(thresholds_db, snr_db(downlink, range_m), side="right")])
