"""The DVB-S2 and S2X modes worth choosing: each carries more than every mode with a lower threshold.

The figures are those of ETSI EN 302 307-1 (table 13) and EN 302 307-2 (table 20a), by way of the transcriptions in
CNES's OpenSAND and in pylink: normal frames, no pilots, no roll-off and no implementation margin.

They have not been checked against the standards themselves.
"""

from typing import NamedTuple


class Modcod(NamedTuple):
    name: str
    threshold_db: float  # Es/N0 for quasi-error-free reception.
    bits_per_symbol: float


MODES = (
    Modcod("QPSK 2/9", -2.85, 0.434841),
    Modcod("QPSK 1/4", -2.35, 0.490243),
    Modcod("QPSK 13/45", -2.03, 0.567805),
    Modcod("QPSK 1/3", -1.24, 0.656448),
    Modcod("QPSK 2/5", -0.30, 0.789412),
    Modcod("QPSK 9/20", 0.22, 0.889135),
    Modcod("QPSK 1/2", 1.00, 0.988858),
    Modcod("QPSK 11/20", 1.45, 1.088581),
    Modcod("QPSK 3/5", 2.23, 1.188304),
    Modcod("QPSK 2/3", 3.10, 1.322253),
    Modcod("QPSK 3/4", 4.03, 1.487473),
    Modcod("QPSK 4/5", 4.68, 1.587196),
    Modcod("8APSK 5/9-L", 4.73, 1.647211),
    Modcod("8APSK 26/45-L", 5.13, 1.713601),
    Modcod("8PSK 3/5", 5.50, 1.779991),
    Modcod("16APSK 1/2-L", 5.97, 1.972253),
    Modcod("16APSK 8/15-L", 6.55, 2.104850),
    Modcod("16APSK 5/9-L", 6.84, 2.193247),
    Modcod("16APSK 3/5-L", 7.41, 2.370043),
    Modcod("16APSK 28/45", 8.10, 2.458441),
    Modcod("16APSK 23/36", 8.38, 2.524739),
    Modcod("16APSK 2/3-L", 8.43, 2.635236),
    Modcod("16APSK 2/3", 8.97, 2.637201),
    Modcod("16APSK 25/36", 9.27, 2.745734),
    Modcod("16APSK 13/18", 9.71, 2.856231),
    Modcod("16APSK 3/4", 10.21, 2.966728),
    Modcod("16APSK 7/9", 10.65, 3.077225),
    Modcod("16APSK 4/5", 11.03, 3.165623),
    Modcod("32APSK 2/3-L", 11.10, 3.291954),
    Modcod("16APSK 5/6", 11.61, 3.300184),
    Modcod("32APSK 32/45", 11.75, 3.510192),
    Modcod("32APSK 11/15", 12.17, 3.620536),
    Modcod("32APSK 3/4", 12.73, 3.703295),
    Modcod("32APSK 7/9", 13.05, 3.841226),
    Modcod("32APSK 4/5", 13.64, 3.951571),
    Modcod("64APSK 32/45-L", 13.98, 4.206428),
    Modcod("64APSK 11/15", 14.81, 4.338659),
    Modcod("64APSK 7/9", 15.47, 4.603122),
    Modcod("64APSK 4/5", 15.87, 4.735354),
    Modcod("64APSK 5/6", 16.55, 4.936639),
    Modcod("256APSK 29/45-L", 16.98, 5.065690),
    Modcod("256APSK 2/3-L", 17.24, 5.241514),
    Modcod("256APSK 31/45-L", 18.10, 5.417338),
    Modcod("256APSK 32/45", 18.59, 5.593162),
    Modcod("256APSK 11/15-L", 18.84, 5.768987),
    Modcod("256APSK 3/4", 19.57, 5.900855),
)
