"""A meter's settings as the `settings` event stores them. The keys are a released format."""

import hashlib
from collections.abc import Sequence
from typing import Any

from flickerd.config.schema import Config, Point
from flickerd.measure.settings import ROLES, MeterSettings

_PLAIN = (
    *("mains_hz", "lamp_v", "nominal_v", "base_va", "connection", "exports"),
    *("rate_hz", "oversample", "settle_s", "transfer_coefficient", "background_pst"),
)


def in_force(settings: MeterSettings, channels: Sequence[str] = ()) -> dict[str, Any]:
    """Plain JSON values, under the configuration's names. `channels` names each row's input."""
    found: dict[str, Any] = {name: getattr(settings, name) for name in _PLAIN}
    found["signals"] = settings.row_names
    by_row: dict[str, Sequence[Any] | None] = {
        "channel": channels,
        "scale": settings.scales,
        "delay_us": settings.delays_us,
        "full_scale": settings.full_scale,
    }
    for role in ROLES:
        for key, values in by_row.items():
            if own := list((values or ())[getattr(settings, role)]):
                found[f"{role}.{key}"] = own
    for section in ("thevenin", "events", "limits"):
        values_of = getattr(settings, section).model_dump(mode="json")
        found |= {f"{section}.{key}": value for key, value in values_of.items()}
    found["spectrum.parts"] = list(settings.spectrum_parts)
    for name, curve in settings.curves.items():
        digest = hashlib.sha256(repr((curve.frequency_hz, curve.values)).encode()).hexdigest()
        found[f"spectrum.{name}"] = f"{curve.name} ({digest[:12]})"
    return found


def as_configured(config: Config, point: Point) -> dict[str, Any]:
    """What would be in force now, at the rate that is asked of the card."""
    card = config.card_of(point)
    settings = MeterSettings.of_point(
        config, point, card, card.sample_rate_hz * card.oversample, {}
    )
    return in_force(settings, [channel.channel for channel in point.channels])
