"""Words a fault in a configuration: where it is, its cause and its fix."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from flickerd.config.schema import Config, Section
from flickerd.config.values import Conflict

_SHOWN_CHARACTERS = 80

# By pydantic's error type; the fields in braces come from the error's context.
_CAUSES = {
    "greater_than": "must be over {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be under {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "literal_error": "must be {expected}",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
    "bool_type": "must be true or false, with no quotes",
    "string_type": "must be text in quotes",
    "tuple_type": "must be a list in square brackets",
    "too_long": "must be a list of {max_length}; write decimals with a point",
    "timezone_aware": "needs its UTC offset; end it with Z for UTC",
}

# What a line that does not parse may look like, and the fix. The first match wins.
_SYNTAX_FIXES = (
    (r"^\s*```", "Remove this line, which came with an example that was pasted."),
    (r"[“”„‘’«»]", 'Replace the curly quotes with straight ones (").'),
    (r"[^\S \t]|[\u200b-\u200f\u2060\ufeff]", "Retype the line: it holds an invisible character."),
    (r"[−–—]\s*\d", "Write the minus sign as a plain hyphen."),
    (r'"[^"]*\\', "Write a path with forward slashes, or in single quotes."),
    (r"=\s*-?\d+[,' ]\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)", "Write true or false, in lower case."),
    (r"=\s*-?[\d.]+ ?(?![eE][-+]?\d)[A-Za-z%Ω]", "Write the number alone, in the key's own unit."),
    (
        r"=\s*-?(\.\d|0\d|\d+\.(\s|$))",
        "Write numbers like 0.5 and 5.0, with no extra zero in front.",
    ),
    (r"^\s*(;|//)|;\s*$", "Start a comment with #, and end a line with nothing."),
    (r"=\s*([A-Za-z/]|\d+\.\d+\.)", "Put text in double quotes."),
    (r"^[^\[]*[{,]\s*(#|$)|,\s*}", "Keep a { ... } table on one line, with no comma at its end."),
)


def explain_syntax(error: Exception, text: str) -> str:
    """For an error from tomllib."""
    found = re.fullmatch(
        r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", str(error), re.S
    )
    if not found:
        return "not valid TOML: a value is too long or nested too deeply. Check the brackets."
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[2] or len(lines)), len(lines))
    line = lines[number - 1][:1000]
    if re.search("twice|overwrite|Duplicate", found[1]):
        fix = "Give each key and [section] once; cards and points take double brackets."
    else:
        fixes = (fix for pattern, fix in _SYNTAX_FIXES if re.search(pattern, line))
        fix = next(fixes, "Write key = value or [section], and close every quote and bracket.")
    return f"line {number} is not valid TOML ({_cut(found[1])}): {_cut(line.strip())}. {fix}"


def explain_invalid(error: ValidationError, data: dict[str, Any]) -> str:
    """For the first fault that the schema found in `data`."""
    # A misspelt key is also a missing one, and the spelling is the cause.
    fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    key = fault["loc"]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, Conflict):
        return f"{_place((*key, *cause.key), data)}: {cause}."
    if fault["type"] == "extra_forbidden":
        return f"{_place(key, data)}: unknown key. {_nearest(key)}"
    if fault["type"] == "missing":
        if isinstance(key[-1], int):
            return f"{_place(key[:-1], data)}: is too short. {_description(key)}."
        return f"{_place(key, data)}: is missing; add it. {_description(key)}."
    return f"{_place(key, data)} = {_shown(fault['input'])}: {cause or _cause(fault)}."


def _cause(fault: ErrorDetails) -> str:
    if fault["type"] == "model_type":
        keys = ", ".join(_section_at(fault["loc"]).model_fields)
        return f"must be one table, in {{ }} or under a [heading], with the keys {keys}"
    if fault["type"] in _CAUSES:
        return _CAUSES[fault["type"]].format(**fault.get("ctx", {})).replace("'", '"')
    return fault["msg"]


def _nearest(key: Sequence[str | int]) -> str:
    name, known = str(key[-1])[:_SHOWN_CHARACTERS], list(_section_at(key[:-1]).model_fields)
    starts_alike = [each for each in known if each.startswith(f"{name}_")]
    nearest = (starts_alike or difflib.get_close_matches(name, known, n=1, cutoff=0))[0]
    homes = [each.rpartition(".")[0] for each in all_keys() if each.split(".")[-1] == name]
    if not homes:
        return f"The nearest known key is {nearest}; the keys here are {', '.join(known)}."
    home = f"in {' or '.join(homes[:3])}" if homes[0] else "at the top, before any [section]"
    return f"It belongs {home}; the nearest known key here is {nearest}."


def all_keys(section: type[Section] = Config) -> Iterator[str]:
    """Every key, with dots: "site", "grid", "grid.mains_hz" and so on."""
    for name, field in section.model_fields.items():
        yield name
        if inner := _section_in(field.annotation):
            yield from (f"{name}.{key}" for key in all_keys(inner))


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _section_at(key: Sequence[str | int]) -> type[Section]:
    section: type[Section] = Config
    for name in key:
        if isinstance(name, str):
            section = _section_in(section.model_fields[name].annotation) or section
    return section


def _description(key: Sequence[str | int]) -> str | None:
    *sections, name = (part for part in key if isinstance(part, str))
    return _section_at(sections).model_fields[name].description


def _place(key: Sequence[str | int], data: Any) -> str:
    """A key as its author knows it: point["furnace1"].v2.scale, with list items counted from 1."""
    place = ""
    for part in key:
        if isinstance(part, str):
            place += f".{_cut(part)}"
            data = data.get(part) if isinstance(data, dict) else None
        elif isinstance(data, list) and part < len(data):
            data = data[part]
            name = data.get("name", data.get("device")) if isinstance(data, dict) else None
            place += f"[{_shown(name)}]" if name and isinstance(name, str) else f"[{part + 1}]"
    return place.removeprefix(".")


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return f'"{_cut(value)}"'
    try:
        return "{ ... }" if isinstance(value, dict) else _cut(str(value))
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "..."


def _cut(text: str) -> str:
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:_SHOWN_CHARACTERS])
    return shown + "..." * (len(text) > _SHOWN_CHARACTERS)
