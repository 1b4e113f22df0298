"""A program written against release 0.1.0's public names. Never change it."""

import numpy as np

import flickerd
from flickerd.client import Subscriber
from flickerd.records import (
    STORED_TOPICS,
    TOPICS,
    Cycles,
    Direction,
    Event,
    Flicker,
    Header,
    Impedance,
    Line,
    Live,
    Phase,
    Plt,
    Record,
    Referred,
    Spectrum,
    State,
    Status,
    parse,
)

NAMES = (STORED_TOPICS, TOPICS, Cycles, Direction, Event, Flicker, Header, Impedance, Line, Live)
NAMES += (Phase, Plt, Record, Referred, Spectrum, State, Status, Subscriber)

# Table 5: 0.894 % at 39 changes a minute is Pst 1 for the 230 V lamp. A load that steps by 8.94 A
# through 0.23 ohm makes all of it.
t = np.arange(630 * 1600) / 1600
carrier = np.sqrt(2) * np.sin(2 * np.pi * 50 * t)
i = carrier * (10 + 4.47 * np.sign(np.sin(np.pi * 39 / 60 * t)))
v1 = 232.3 * carrier
records = flickerd.meter(
    v1 - 0.23 * i, 1600, i=i, v1=v1, lamp_v=230, nominal_v=230, impedance_ohm=0.23 + 0j, settle_s=30
)
record = parse(records[0].model_dump_json())

try:
    flickerd.meter(carrier[:1600], rate_hz=1600)
except flickerd.InputError as error:
    refusal = error
