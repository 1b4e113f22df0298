"""Reads a configuration file, and turns any fault in it into one message."""

import os
import re
import tomllib
from datetime import tzinfo
from pathlib import Path
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from flickerd._base.encoding import decode, encoding_of
from flickerd._base.period import zone_of
from flickerd.config.explain import explain_invalid, explain_syntax
from flickerd.config.schema import Config
from flickerd.config.values import zone_name
from flickerd.errors import InputError

MAX_BYTES = 1_000_000
# The deepest real value is a channel's name: point, its index, v2, channel, the phase.
_MAX_DEPTH = 8


def load(path: str | Path) -> Config:
    """The configuration in a file, with relative paths taken from the file's directory."""
    path = Path(path)
    data = _lower_keys(_parse(path), path)
    store = data.setdefault("store", {})
    if isinstance(store, dict) and "directory" not in store:
        store["directory"] = _default_store(_text(data.get("site")))
    _spell_devices_alike(data)
    try:
        return Config.model_validate(data, context={"directory": path.absolute().parent})
    except ValidationError as error:
        raise InputError(f"{path}: {explain_invalid(error, data)}") from None


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the configuration: {error.strerror}. "
            "Give `config` a TOML file that this user may read."
        ) from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path}: over {MAX_BYTES // 10**6} MB, which is too large for a configuration. "
            "Give `config` the TOML file."
        )
    text = decode(content, str(path))
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {explain_syntax(error, text)}") from None
    if not data:
        raise InputError(
            f"{path}: the configuration is empty. "
            "It needs site, [grid], a [[card]] and a [[point]]: see config/substation.toml."
        )
    if re.search(r"^[^#\n]*[^\0-\x7f]", text, re.MULTILINE) and _is_doubtful(content):
        raise InputError(
            f"{path}: the file's encoding is unclear, so a name in it could be misread. "
            "Save it as UTF-8."
        )
    return data


def _is_doubtful(content: bytes) -> bool:
    """A guessed code page other than the Western one, or UTF-8 with bytes of another mixed in."""
    encoding = encoding_of(content)
    if encoding == "cp1252":
        return not content.decode("utf-8", "ignore").isascii()
    return not encoding.startswith("utf")


def _lower_keys(value: Any, path: Path, depth: int = 0) -> Any:
    if depth > _MAX_DEPTH:
        raise InputError(f"{path}: tables or lists are nested too deeply. Check the brackets.")
    if isinstance(value, list):
        return [_lower_keys(item, path, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(
                f"{path}: {key.lower()!r} is given twice, in different case. Keep one spelling."
            )
        lowered[key.lower()] = _lower_keys(item, path, depth + 1)
    return lowered


def _spell_devices_alike(data: dict[str, Any]) -> None:
    """NI's driver ignores letter case, so "dev1/ai0" is on the card "Dev1"."""
    names = (_text(card.get("device")) for card in _tables(data.get("card")))
    devices = {name.lower(): name for name in names}

    def spelling(device: str) -> str:
        module = re.fullmatch(r"(.+)mod([0-9]+)", device.lower())
        if device.lower() not in devices and module and module[1] in devices:
            return f"{devices[module[1]]}Mod{module[2]}"
        return devices.get(device.lower(), device)

    def respell(name: Any) -> Any:
        if isinstance(name, list):
            return [respell(item) for item in name]
        if not isinstance(name, str):
            return name
        return re.sub(r"[^/]+(?=/)", lambda m: spelling(m[0]), name[:300])

    for point in _tables(data.get("point")):
        for role in ("v1", "v2", "i"):
            for channel in _tables(point.get(role)):
                if "channel" in channel:
                    channel["channel"] = respell(channel["channel"])


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _tables(value: Any) -> list[dict[str, Any]]:
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, dict)]


def _default_store(site: str) -> Path:
    # systemd joins several state directories with colons.
    if directory := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return Path(directory).absolute()
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    name = re.sub(r"^\.|[^\w .-]", lambda m: quote(m[0], safe="").replace(".", "%2E"), site)
    return Path(home, "flickerd", name).absolute()


def zone_given(time_zone: str | ZoneInfo | None, config: Config | None) -> tzinfo:
    """The zone that is asked for, or else the configuration's, or else UTC."""
    if time_zone is None:
        return zone_of(config.time_zone if config else None)
    try:
        return zone_of(zone_name(str(time_zone).strip()))
    except ValueError as error:
        raise InputError(f"`time_zone` {time_zone}: it {error}.") from None
