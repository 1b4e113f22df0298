"""Records as CSV: one row each, with nested fields in columns such as `thevenin.r_ohm`."""

import csv
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, TextIO, get_args

from pydantic import BaseModel

from flickerd.records import Record
from flickerd.store.reader import StoredRecords, read_json

# What a spreadsheet would take for a formula, a number, a date or a truth value.
NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r\n]|\s*[.(]?\d[\d\s.,:/%e+\-)]*$|(true|false)$", re.I)


def write_csv(stored: StoredRecords, out: TextIO) -> None:
    """Reads twice, holding no records: a spectrum's columns are known only from its content."""
    models = {model.model_fields["topic"].default: model for model in get_args(Record)}
    columns = dict.fromkeys(name for topic in stored.topics for name in _columns(models[topic]))
    last_seq = {}
    for record in map(json.loads, read_json(stored)):
        columns.update(_cells(record))
        last_seq[record["topic"], record["point"]] = record["seq"]
    writer = csv.DictWriter(out, list(columns))
    writer.writeheader()
    for record in map(json.loads, read_json(stored)):
        if record["seq"] <= last_seq.get((record["topic"], record["point"]), 0):
            writer.writerow(dict(_cells(record)))


def _columns(model: type[BaseModel]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        kind = next(iter(get_args(field.annotation)), None)
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from (f"{name}.{inner}" for inner in _columns(kind))
        elif getattr(kind, "__origin__", None) is not dict:
            yield field.alias or name


def _cells(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{name}.")
        elif isinstance(value, str):
            yield prefix + name, _as_text(value)
        elif isinstance(value, list):
            words = all(isinstance(item, str) for item in value)
            yield prefix + name, _as_text(" ".join(value) if words else json.dumps(value))
        elif value is not None:
            yield prefix + name, value


def _as_text(value: str) -> str:
    return f"'{value}" if NOT_TEXT.match(value) else value
