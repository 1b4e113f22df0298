"""The simulated products, and the behaviour that NI's sources leave open."""

from collections.abc import Mapping
from dataclasses import dataclass

from nidaqmx.constants import TerminalConfiguration

from hwsim.converter import NOISE, RANGES_V, TIMEBASE_HZ
from hwsim.daq.faults import WhenFull

# A card numbers its inputs through its slots: ai2 in the slot with index 1 is input 10.
INPUTS = 8
DELTA_SIGMA_HZ, DELTA_SIGMA_DIVISORS = 12.8e6 / 256, 31


@dataclass(frozen=True)
class Model:
    product: str
    # By side, "ai" or "ao". Ranges are in volts, or in amperes for a current module.
    terminals: Mapping[str, int]
    ranges: Mapping[str, tuple[float, ...]]
    fastest_hz: Mapping[str, float]
    measures_current: bool = False
    wiring: TerminalConfiguration = TerminalConfiguration.DIFF
    bits: int = 16
    # Rms, as a share of the range.
    noise: float = NOISE
    # Only a delta-sigma converter has one.
    delay_samples: float = 0


USB_6356 = Model(
    "USB-6356",
    {"ai": INPUTS, "ao": 2},
    {"ai": RANGES_V, "ao": (5.0, 10.0)},
    {"ai": 1.25e6, "ao": 100e6 / 30},
)
NI_9242 = Model(
    "NI 9242",
    {"ai": 3},
    {"ai": (500.0,)},
    {"ai": DELTA_SIGMA_HZ},
    wiring=TerminalConfiguration.NRSE,
    bits=24,
    noise=4e-6,
    delay_samples=40,
)
NI_9227 = Model(
    "NI 9227",
    {"ai": 4},
    {"ai": (14.0,)},
    {"ai": DELTA_SIGMA_HZ},
    measures_current=True,
    bits=24,
    delay_samples=38.4,
)
NI_9263 = Model("NI 9263", {"ao": 4}, {"ao": (10.0,)}, {"ao": 100e3})
CHASSIS = Model("cDAQ-9185", {}, {}, {})
MODULES = (NI_9242, NI_9227, NI_9242, NI_9263)


@dataclass(frozen=True)
class Quirks:
    when_full: WhenFull = WhenFull.ERROR
    # Whether a read's offset can be set while the task runs, which NI calls device-specific.
    rereads: bool = True
    # Wall time that StartTask takes.
    start_s: float = 0
    output_timebase_hz: float = TIMEBASE_HZ
