"""The DVB-S2 and S2X modes worth choosing: each carries more than every mode with a lower threshold.

The figures are those of ETSI EN 302 307-1 (table 13) and EN 302 307-2 (table 20a), by way of the transcriptions in
CNES's OpenSAND and in pylink: normal frames, no pilots, no roll-off and no implementation margin.

They have not been checked against the standards themselves.
"""

from typing import NamedTuple


class Mode(NamedTuple):
    name: str
    threshold_db: float  # Es/N0 for quasi-error-free reception.
    bits_per_symbol: float


MODES = (
    Mode("QPSK 2/9", -2.85, 0.434841),
    Mode("QPSK 1/4", -2.35, 0.490243),
    Mode("QPSK 13/45", -2.03, 0.567805),
    Mode("QPSK 1/3", -1.24, 0.656448),
    Mode("QPSK 2/5", -0.30, 0.789412),
    Mode("QPSK 9/20", 0.22, 0.889135),
    Mode("QPSK 1/2", 1.00, 0.988858),
    Mode("QPSK 11/20", 1.45, 1.088581),
    Mode("QPSK 3/5", 2.23, 1.188304),
    Mode("QPSK 2/3", 3.10, 1.322253),
    Mode("QPSK 3/4", 4.03, 1.487473),
    Mode("QPSK 4/5", 4.68, 1.587196),
    Mode("8APSK 5/9-L", 4.73, 1.647211),
    Mode("8APSK 26/45-L", 5.13, 1.713601),
    Mode("8PSK 3/5", 5.50, 1.779991),
    Mode("16APSK 1/2-L", 5.97, 1.972253),
    Mode("16APSK 8/15-L", 6.55, 2.104850),
    Mode("16APSK 5/9-L", 6.84, 2.193247),
    Mode("16APSK 3/5-L", 7.41, 2.370043),
    Mode("16APSK 28/45", 8.10, 2.458441),
    Mode("16APSK 23/36", 8.38, 2.524739),
    Mode("16APSK 2/3-L", 8.43, 2.635236),
    Mode("16APSK 2/3", 8.97, 2.637201),
    Mode("16APSK 25/36", 9.27, 2.745734),
    Mode("16APSK 13/18", 9.71, 2.856231),
    Mode("16APSK 3/4", 10.21, 2.966728),
    Mode("16APSK 7/9", 10.65, 3.077225),
    Mode("16APSK 4/5", 11.03, 3.165623),
    Mode("32APSK 2/3-L", 11.10, 3.291954),
    Mode("16APSK 5/6", 11.61, 3.300184),
    Mode("32APSK 32/45", 11.75, 3.510192),
    Mode("32APSK 11/15", 12.17, 3.620536),
    Mode("32APSK 3/4", 12.73, 3.703295),
    Mode("32APSK 7/9", 13.05, 3.841226),
    Mode("32APSK 4/5", 13.64, 3.951571),
    Mode("64APSK 32/45-L", 13.98, 4.206428),
    Mode("64APSK 11/15", 14.81, 4.338659),
    Mode("64APSK 7/9", 15.47, 4.603122),
    Mode("64APSK 4/5", 15.87, 4.735354),
    Mode("64APSK 5/6", 16.55, 4.936639),
    Mode("256APSK 29/45-L", 16.98, 5.065690),
    Mode("256APSK 2/3-L", 17.24, 5.241514),
    Mode("256APSK 31/45-L", 18.10, 5.417338),
    Mode("256APSK 32/45", 18.59, 5.593162),
    Mode("256APSK 11/15-L", 18.84, 5.768987),
    Mode("256APSK 3/4", 19.57, 5.900855),
)
