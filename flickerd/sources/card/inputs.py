"""Puts a card's inputs into a task, with the ranges and wiring that each device offers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from flickerd.config.schema import Card, Point
from flickerd.sources.card.errors import BAD_SETTING, UNKNOWN_CHANNEL, CardError, card_label
from flickerd.sources.card.task import Link


@dataclass(frozen=True, slots=True)
class InputDevice:
    """A card or module, as the driver knows it."""

    device: str
    model: str
    # In hexadecimal, as on its label.
    serial: str
    # Its inputs' range, ±, in `unit`: "V", or "A" for a module that measures current itself.
    full_scale: float
    unit: Literal["V", "A"]


def add_inputs(link: Link, card: Card, channels: Sequence[str]) -> tuple[InputDevice, ...]:
    """Returns the devices in use."""
    from nidaqmx.constants import TerminalConfiguration

    names = dict.fromkeys(channel.partition("/")[0] for channel in channels)
    devices = {name: link.device(name) for name in names}
    hardware = {name: _describe(card, name, device) for name, device in devices.items()}
    for channel in channels:
        name, _, line = channel.partition("/")
        inputs, its = devices[name].ai_physical_chans, hardware[name]
        lines = [each.rpartition("/")[2] for each in inputs.channel_names]
        if line not in lines:
            raise CardError(
                f"{card_label(card)}: the card has no such channel as {channel}. The {its.model} "
                f"has {', '.join(lines)}; correct the name.",
                UNKNOWN_CHANNEL,
                permanent=True,
            )
        # An input that could be differential is never read any other way.
        offered = inputs[line].ai_term_cfgs
        wiring = offered[0] if len(offered) == 1 else TerminalConfiguration.DIFF
        adder = link.task.ai_channels
        add = adder.add_ai_voltage_chan if its.unit == "V" else adder.add_ai_current_chan
        add(channel, terminal_config=wiring, min_val=-its.full_scale, max_val=its.full_scale)
    return tuple(hardware.values())


def _describe(card: Card, name: str, device: Any) -> InputDevice:
    from nidaqmx.constants import UsageTypeAI

    model, measures = device.product_type, device.ai_meas_types
    ends: list[float] = []
    unit: Literal["V", "A"] = "V"
    if UsageTypeAI.VOLTAGE in measures:
        ends = device.ai_voltage_rngs
    elif UsageTypeAI.CURRENT in measures:
        ends, unit = device.ai_current_rngs, "A"
    pairs = zip(ends[::2], ends[1::2], strict=True)
    ranges = sorted({min(-low, high) for low, high in pairs if low < 0})
    if not ranges:
        raise CardError(
            f"{card_label(card)}: {name} is a {model}, which has no inputs for alternating voltage "
            f"or current. On a chassis, name a module's input, as in {card.device}Mod1/ai0.",
            UNKNOWN_CHANNEL,
            permanent=True,
        )
    fitting = [each for each in ranges if each >= card.range_v]
    if len(ranges) == 1 or unit == "A":
        fitting = ranges[-1:]
    if not fitting:
        raise CardError(
            f"{card_label(card)}: range_v is {card.range_v:g}, but the {model} has only "
            f"±{', '.join(f'{each:g}' for each in ranges)} V. Give one of those.",
            BAD_SETTING,
            permanent=True,
        )
    return InputDevice(name, model, f"{device.serial_num:08X}", fitting[0], unit)


def full_scales(hardware: Iterable[InputDevice]) -> dict[str, float]:
    """By device."""
    return {each.device: each.full_scale for each in hardware}


def require_delays(
    card: Card, points: Iterable[Point], hardware: Iterable[InputDevice], rate_hz: float
) -> None:
    """The driver leaves in each module's input delay, which can turn a current by many degrees."""
    model_of = {each.device: each.model for each in hardware}
    for point in points:
        models = sorted({model_of[channel.device] for channel in point.channels})
        if len(models) > 1 and not any("delay_us" in c.model_fields_set for c in point.channels):
            raise CardError(
                f"{card_label(card)}: point {point.name} is on the {' and the '.join(models)}, "
                "whose input delays may differ. Work out each from its data sheet for "
                f"fs = {rate_hz:.6g} Hz, and give the difference as delay_us on the later "
                "module's channels, even if it is 0.",
                permanent=True,
            )
