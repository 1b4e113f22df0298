"""The kinds of value that the configuration holds, each with its own check and message."""

import difflib
import ipaddress
import os
import re
import unicodedata
import zoneinfo
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, AwareDatetime, BeforeValidator, Field, ValidationInfo
from pydantic.types import GetPydanticSchema
from pydantic_core import core_schema

from flickerd._base import keys

DEVICE_SERVER_PORT = 31763
MAX_NAME_LENGTH = 100
# Far beyond any real quantity, and small enough that its powers stay finite.
LARGEST = 1e12
# A quarter of a cycle at 50 Hz. More than this is a wrong phase, or a wrong unit.
MAX_DELAY_US = 5000

_DEVICE = r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}"
_ADDRESS = re.compile(r"(?P<host>\[[^\]]+\]|[A-Za-z0-9_.-]{1,253}|\*)(:(?P<port>[0-9]{1,5}|\*))?")


class Conflict(ValueError):
    """A fault found in a section, and the key inside that section that is to blame."""

    def __init__(self, message: str, *key: str | int) -> None:
        super().__init__(message)
        self.key = key


def _number(value: Any) -> Any:
    if isinstance(value, bool | str):
        raise ValueError("must be a plain number, such as 1920 or 33.3e6, with no quotes or unit")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _text(value: str) -> str:
    value = value.strip()
    if not 0 < len(value) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(character) == "Cc" for character in value):
        raise ValueError("must not hold tabs, line breaks or other control characters")
    return value


def _paragraph(value: str) -> str:
    lines = [line.strip() for line in value.strip().splitlines()]
    if not 0 < len(lines) <= 6 or len(value) > 500:
        raise ValueError("must have 1 to 500 characters, on up to 6 lines")
    return "\n".join(" ".join(line.split()) for line in lines)


def _day(value: Any) -> Any:
    try:
        return value if isinstance(value, date) else date.fromisoformat(value.strip())
    except (ValueError, AttributeError):
        raise ValueError("must be a date, such as 2026-01-05") from None


def _point_name(value: str) -> str:
    if "/" in value:
        raise ValueError('must not hold "/", which ends the name in a message\'s frame; use "-"')
    return value


def _device(value: str) -> str:
    if not re.fullmatch(_DEVICE, value):
        raise ValueError('must be the name that NI\'s driver gives the card, such as "Dev1"')
    return value


def _input_channel(value: str) -> str:
    found = re.fullmatch(rf"/?({_DEVICE})/ai([0-9]{{1,3}})", value, re.IGNORECASE | re.ASCII)
    if not found:
        raise ValueError('must be one analog input, such as "Dev1/ai0"')
    return f"{found[1]}/ai{int(found[2])}"


def _scale(value: float) -> float:
    if not 1 / LARGEST <= abs(value) <= LARGEST:
        raise ValueError("must be the volts or amperes that give 1 V at the card, and cannot be 0")
    return value


def _connection(value: Any) -> Any:
    return "wye" if _word(value) == "star" else _word(value)


def _impedance(ohms: tuple[float, float]) -> tuple[float, float]:
    if not any(ohms):
        raise ValueError("cannot be zero, which would hide the load's flicker")
    return ohms


def _host_and_port(address: str, example: str) -> tuple[str, str | None]:
    found = _ADDRESS.fullmatch(address)
    if not found:
        raise ValueError(f'must have the form "{example}", with an IPv6 address in brackets')
    host, port = found["host"], found["port"]
    if port and port != "*" and not 0 < int(port) < 2**16:
        raise ValueError("needs a port from 1 to 65535")
    if re.fullmatch(r"\[.*|[0-9.]+", host):
        try:
            ipaddress.ip_address(host.strip("[]"))
        except ValueError:
            raise ValueError(f'has no valid IP address; write it as in "{example}"') from None
    return host, port


def _server(value: str) -> str:
    example = f"127.0.0.1:{DEVICE_SERVER_PORT}"
    host, port = _host_and_port(value, example)
    if "*" in value:
        raise ValueError(f'must name one host and port, such as "{example}"')
    return f"{host}:{int(port or DEVICE_SERVER_PORT)}"


def listen_address(value: str) -> str:
    if _host_and_port(value, "127.0.0.1:9556")[1] in (None, "*"):
        raise ValueError('needs a port, as in "127.0.0.1:9556"')
    return value


def _host_name(value: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}", value):
        raise ValueError('must be a name alone, such as "flicker.example", with no scheme or port')
    return value.lower().removesuffix(".")


def _endpoint(value: str) -> str:
    example = "tcp://127.0.0.1:5556"
    transport, _, address = value.partition("://")
    transport = transport.lower()
    if transport == "ipc" and address and address.isprintable():
        return f"ipc://{address}"
    if transport != "tcp" or _host_and_port(address, example)[1] is None:
        raise ValueError(f'must have the form "{example}" or "ipc:///run/flickerd/records"')
    return f"tcp://{address}"


def _path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise ValueError("must be a path in quotes")
    if re.search(r"[\t\n\r\b\f]", str(value)):
        raise ValueError("holds a backslash escape; write the path with forward slashes")
    return _directory(info) / os.path.expanduser(value)


def _key_or_path(value: str, info: ValidationInfo) -> str:
    if not value or not value.isprintable():
        raise ValueError("must be a key from `flickerd keygen`, or the path of its file")
    return keys.locate(value, _directory(info))


def _directory(info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("directory", ""))


def _not_a_number(value: Any) -> Any:
    if not isinstance(value, datetime | str) or re.fullmatch(r"[-+0-9.]+", str(value)):
        raise ValueError("must be a date and time with its offset, such as 2026-01-05T00:09:00Z")
    return value


def _recent(value: datetime) -> datetime:
    if not 1970 < value.year < 2200:
        raise ValueError("must lie between the years 1971 and 2199")
    return value


def zone_name(value: str) -> str:
    """The name as the IANA database spells it."""
    # "localtime" and "Factory" are files of the database that name no place.
    zones = {
        name.lower(): name for name in zoneinfo.available_timezones() - {"localtime", "Factory"}
    }
    wanted = value.lower().replace(" ", "_")
    if wanted in zones:
        return zones[wanted]
    by_place = {key.rpartition("/")[2]: key for key in sorted(zones)}
    near = difflib.get_close_matches(wanted.rpartition("/")[2], by_place, n=1, cutoff=0.8)
    example = zones[by_place[near[0]]] if near else "Europe/Berlin"
    raise ValueError(f'must be the IANA name of a time zone, such as "{example}"')


def one_of(*allowed: int) -> GetPydanticSchema:
    """Checks as a Literal does, on a value that stays an int for the type checker."""
    return GetPydanticSchema(lambda _type, _handler: core_schema.literal_schema(list(allowed)))


Numeric = BeforeValidator(_number)
AnyCase = BeforeValidator(_word)
_Trimmed = Annotated[str, AfterValidator(str.strip)]

Number = Annotated[float, Field(le=LARGEST), Numeric]
Positive = Annotated[float, Field(gt=0, le=LARGEST), Numeric]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST), Numeric]
MainsHz = Annotated[int, one_of(50, 60), Numeric]
LampV = Annotated[int, one_of(120, 230), Numeric]
Scale = Annotated[float, Numeric, AfterValidator(_scale)]
Delay = Annotated[float, Field(ge=-MAX_DELAY_US, le=MAX_DELAY_US), Numeric]
Connection = Annotated[Literal["wye", "delta"], BeforeValidator(_connection)]
NonZeroOhms = Annotated[tuple[NonNegative, NonNegative], AfterValidator(_impedance)]
Text = Annotated[str, AfterValidator(_text)]
PointName = Annotated[Text, AfterValidator(_point_name)]
DeviceName = Annotated[_Trimmed, AfterValidator(_device)]
InputChannel = Annotated[_Trimmed, AfterValidator(_input_channel)]
Server = Annotated[_Trimmed, AfterValidator(_server)]
ListenAddress = Annotated[_Trimmed, AfterValidator(listen_address)]
HostName = Annotated[_Trimmed, AfterValidator(_host_name)]
Endpoint = Annotated[_Trimmed, AfterValidator(_endpoint)]
FilePath = Annotated[Path, BeforeValidator(_path)]
KeyOrPath = Annotated[_Trimmed, AfterValidator(_key_or_path)]
Moment = Annotated[AwareDatetime, BeforeValidator(_not_a_number), AfterValidator(_recent)]
TimeZone = Annotated[_Trimmed, AfterValidator(zone_name)]
Paragraph = Annotated[str, AfterValidator(_paragraph)]
Day = Annotated[date, BeforeValidator(_day)]
