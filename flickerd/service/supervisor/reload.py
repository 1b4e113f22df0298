"""Which of a changed configuration's keys a running service can take."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from flickerd.config.schema import Config
from flickerd.errors import InputError

# Dotted keys, where `point` stands for each point by its name.
LIVE_KEYS = frozenset(
    {
        "log",
        "time_zone",
        "report",
        "point.report",
        # The gateways' own, which the service does not use.
        "web",
        "modbus",
        "store.retention_days",
        "point.limits",
        "point.events",
        "point.exports",
        "point.thevenin.reference_ohm",
        "point.thevenin.threshold_pu",
        "point.thevenin.time_constant_s",
        "point.transfer_coefficient",
        "point.background_pst",
    }
)
_Model = TypeVar("_Model", bound=BaseModel)


def merge(running: Config, edited: Config) -> tuple[Config, list[str]]:
    """The configuration to go on with, and the changed keys that need a restart."""
    waiting: list[str] = []
    return _merge_section(running, edited, "", "", waiting), waiting


def _merge_section(old: _Model, new: _Model, key: str, shown: str, waiting: list[str]) -> _Model:
    values = {
        name: _merge(getattr(old, name), getattr(new, name), key + name, shown + name, waiting)
        for name in type(old).model_fields
    }
    try:
        return old.model_validate(values)
    except ValidationError as error:
        raise InputError(
            f"{shown.rstrip('.') or 'the file'} does not fit the keys that keep their old values "
            f"({error.errors()[0]['msg']}). Restart the service to take them all."
        ) from None


def _merge(old: Any, new: Any, key: str, shown: str, waiting: list[str]) -> Any:
    if old == new or key in LIVE_KEYS:
        return new
    if isinstance(old, BaseModel) and isinstance(new, BaseModel):
        return _merge_section(old, new, f"{key}.", f"{shown}.", waiting)
    if shown in ("point", "card"):
        label = "name" if key == "point" else "device"
        added = {getattr(entry, label): entry for entry in new}
        kept = []
        for entry in old:
            name = getattr(entry, label)
            kept.append(_merge(entry, added.pop(name, None), key, f"{key}[{name}]", waiting))
        waiting += [f"{key}[{name}]" for name in added]
        return tuple(kept)
    waiting.append(shown)
    return old
