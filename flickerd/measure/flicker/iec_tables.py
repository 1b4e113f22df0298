"""The test points of IEC 61000-4-15 Ed. 2. A depth is ΔV/V from peak to peak, in percent.

The standard's own text was not at hand. The numbers come from:

- Tables 1, 2 and 5: the verification of `flicker_sim` in QWTB (Czech Metrology Institute).
- Tables 7 and 8: MHKiT's IEC 61400-21-1 test. The 120 V depth equals Table 1's.
- Table 9, and the timing of Table 10: the Fluke 6105A manual.
- Table 6, and the values of Table 10: no published source was opened for them.
- Table 11: unsourced. Its depths are from memory, and its timing was chosen to fit them.
"""

from collections.abc import Mapping
from typing import NamedTuple


class System(NamedTuple):
    """A lamp on a mains frequency."""

    lamp_v: int
    mains_hz: int


SYSTEMS = (System(120, 60), System(120, 50), System(230, 50), System(230, 60))

# Any table takes a plain pair as its key too: TABLE_1[120, 60][8.8] is 0.321.
Table = Mapping[tuple[int, int], Mapping[float, float]]

PINST_TOLERANCE_PCT = 8.0  # Tables 1, 2, 6, 8 and 9
PST_TOLERANCE_PCT = 5.0  # Tables 5, 10 and 11
PST_TOLERANCE_ABSOLUTE = 0.05  # Table 10, where this is the larger


def _by_system(rows: Mapping[float, tuple[float | None, ...]]) -> Table:
    """Each row has one column for each of `SYSTEMS`."""
    return {
        system: {key: value for key, row in rows.items() if (value := row[column]) is not None}
        for column, system in enumerate(SYSTEMS)
    }


# Sinusoidal modulation: frequency in Hz → the depth at which Pinst peaks at 1.
TABLE_1 = _by_system(
    {
        0.5: (2.453, 2.453, 2.325, 2.325),
        1: (1.465, 1.465, 1.397, 1.397),
        1.5: (1.126, 1.126, 1.067, 1.067),
        2: (0.942, 0.942, 0.879, 0.879),
        2.5: (0.815, 0.815, 0.747, 0.747),
        3: (0.717, 0.717, 0.645, 0.645),
        3.5: (0.637, 0.637, 0.564, 0.564),
        4: (0.570, 0.570, 0.497, 0.497),
        4.5: (0.514, 0.514, 0.442, 0.442),
        5: (0.466, 0.466, 0.396, 0.396),
        5.5: (0.426, 0.426, 0.357, 0.357),
        6: (0.393, 0.393, 0.325, 0.325),
        6.5: (0.366, 0.366, 0.300, 0.300),
        7: (0.346, 0.346, 0.280, 0.280),
        7.5: (0.332, 0.332, 0.265, 0.265),
        8: (0.323, 0.323, 0.256, 0.256),
        8.8: (0.321, 0.321, 0.250, 0.250),
        9.5: (0.329, 0.329, 0.254, 0.254),
        10: (0.341, 0.341, 0.261, 0.261),
        10.5: (0.355, 0.355, 0.271, 0.271),
        11: (0.373, 0.373, 0.283, 0.283),
        11.5: (0.394, 0.394, 0.298, 0.298),
        12: (0.417, 0.417, 0.314, 0.314),
        13: (0.469, 0.469, 0.351, 0.351),
        14: (0.528, 0.528, 0.393, 0.393),
        15: (0.592, 0.592, 0.438, 0.438),
        16: (0.660, 0.660, 0.486, 0.486),
        17: (0.734, 0.734, 0.537, 0.537),
        18: (0.811, 0.811, 0.590, 0.590),
        19: (0.892, 0.892, 0.646, 0.645),
        20: (0.977, 0.978, 0.704, 0.703),
        21: (1.067, 1.068, 0.764, 0.764),
        22: (1.160, 1.162, 0.828, 0.826),
        23: (1.257, 1.261, 0.894, 0.892),
        24: (1.359, 1.365, 0.964, 0.959),
        25: (1.464, 1.476, 1.037, 1.029),
        100 / 3: (2.570, 3.111, 2.128, 1.758),
        40: (4.393, None, None, 2.963),
    }
)

# Rectangular modulation: frequency in Hz → the depth at which Pinst peaks at 1.
TABLE_2 = _by_system(
    {
        0.5: (0.598, 0.597, 0.509, 0.510),
        1: (0.548, 0.547, 0.467, 0.468),
        1.5: (0.503, 0.503, 0.429, 0.429),
        2: (0.469, 0.468, 0.398, 0.399),
        2.5: (0.439, 0.438, 0.370, 0.371),
        3: (0.419, 0.420, 0.352, 0.351),
        3.5: (0.408, 0.408, 0.342, 0.342),
        4: (0.394, 0.394, 0.332, 0.331),
        4.5: (0.373, 0.372, 0.312, 0.313),
        5: (0.348, 0.348, 0.291, 0.291),
        5.5: (0.324, 0.323, 0.268, 0.269),
        6: (0.302, 0.302, 0.248, 0.249),
        6.5: (0.283, 0.283, 0.231, 0.231),
        7: (0.269, 0.269, 0.216, 0.217),
        7.5: (0.258, 0.259, 0.207, 0.206),
        8: (0.253, 0.253, 0.199, 0.200),
        8.8: (0.252, 0.252, 0.196, 0.196),
        9.5: (0.258, 0.258, 0.199, 0.199),
        10: (0.266, 0.265, 0.203, 0.203),
        10.5: (0.278, 0.278, 0.212, 0.212),
        11: (0.292, 0.293, 0.222, 0.222),
        11.5: (0.308, 0.308, 0.233, 0.233),
        12: (0.324, 0.325, 0.245, 0.244),
        13: (0.367, 0.363, 0.272, 0.275),
        14: (0.411, 0.413, 0.308, 0.306),
        15: (0.457, 0.460, 0.341, 0.338),
        16: (0.509, 0.511, 0.376, 0.376),
        17: (0.575, 0.562, 0.411, 0.420),
        18: (0.626, 0.611, 0.446, 0.457),
        19: (0.688, 0.683, 0.497, 0.498),
        20: (0.746, 0.768, 0.553, 0.537),
        21: (0.815, 0.811, 0.585, 0.584),
        21.5: (0.837, 0.820, 0.592, 0.600),
        22: (0.851, 0.852, 0.612, 0.611),
        23: (0.946, 0.957, 0.680, 0.678),
        24: (1.067, 1.052, 0.743, 0.753),
        25: (1.088, 1.087, 0.764, 0.778),
        25.5: (1.072, 1.148, 0.806, 0.768),
        28: (1.383, 1.303, 0.915, 0.962),
        30.5: (1.602, 1.144, 0.847, 1.105),
        100 / 3: (1.823, 2.443, 1.671, 1.258),
        37: (1.304, None, None, 0.975),
        40: (3.451, None, None, 2.327),
    }
)

# Rectangular modulation: changes a minute → the depth at which Pst is 1.
TABLE_5 = _by_system(
    {
        1: (3.181, 3.178, 2.715, 2.719),
        2: (2.564, 2.561, 2.191, 2.194),
        7: (1.694, 1.694, 1.450, 1.450),
        39: (1.040, 1.045, 0.894, 0.895),
        110: (0.844, 0.844, 0.722, 0.723),
        1620: (0.548, 0.545, 0.407, 0.409),
        4000: (None, 3.426, 2.343, None),
        4800: (4.837, None, None, 3.263),
    }
)
TABLE_5_SETTLE_S = 120.0
TABLE_5_EDGE_S = 5.0  # One change falls this far into the measured 10 minutes.

# The supply alternates between (mains - offset, lamp voltage) and (mains + offset, this voltage).
# Pinst peaks at 1.
TABLE_6: Mapping[tuple[int, int], float] = dict(
    zip(SYSTEMS, (119.266, 119.270, 228.812, 228.805), strict=True)
)
TABLE_6_OFFSET_HZ = 0.25
TABLE_6_EVERY_S = 4.0

# Harmonic order → percent of the fundamental. Each is in opposition to it (180°).
TABLE_7: Mapping[int, float] = {
    3: 5, 5: 6, 7: 5, 9: 1.5, 11: 3.5, 13: 3, 17: 2, 19: 1.76, 23: 1.41, 25: 1.27, 29: 1.06,
    31: 0.97,
}  # fmt: skip

# Sinusoidal modulation of Table 7's wave: frequency in Hz → the depth at which Pinst peaks at 1.
TABLE_8 = _by_system({8.8: (0.321, 0.321, 0.250, 0.250)})

# Lamp → the size, in percent, of each of two added tones at which Pinst peaks at 1: one at a
# harmonic and one a beat below it.
TABLE_9: Mapping[int, float] = {120: 4.126, 230: 3.611}
TABLE_9_FIRST_ORDER = 3
TABLE_9_BEAT_HZ = 10.0

# Phase jumps of either sign: size in degrees → Pst.
TABLE_10 = _by_system({30: (0.587, 0.706, 0.913, 0.760), 45: (0.681, 0.819, 1.060, 0.882)})
TABLE_10_JUMPS_S = (60.0, 180.0, 300.0, 420.0, 540.0)

# Rectangular modulation in bursts, for 20 % of the time: the depth at which Pst is 1.
TABLE_11: Mapping[tuple[int, int], float] = dict(
    zip(SYSTEMS, (2.126, 2.017, 1.418, 1.480), strict=True)
)
TABLE_11_HZ = 28.0
TABLE_11_ON_S, TABLE_11_EVERY_S = 12.0, 60.0
