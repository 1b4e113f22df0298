"""Finds a scenario by name or file, lays overrides on it, and explains what is wrong with it."""

import copy
import difflib
import tomllib
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from flickerd._base.encoding import decode
from flickerd.errors import InputError
from hwsim import standard
from hwsim.plant.scenario import PlantScenario
from hwsim.scenario import Scenario, ScenarioTable
from hwsim.standard import Document

AnyScenario = Scenario | PlantScenario
DEFAULT = "two-furnaces"
_LARGEST_FILE = 2**20


def built_in() -> dict[str, Document]:
    shipped = {
        entry.name.removesuffix(".toml"): tomllib.loads(entry.read_text("utf-8"))
        for entry in sorted((files("hwsim") / "scenarios").iterdir(), key=lambda e: e.name)
    }
    return {**shipped, **standard.laboratories(), **standard.points()}


def load(
    scenario: str | Path | Mapping[str, Any] = DEFAULT,
    overrides: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
) -> AnyScenario:
    """A built-in name, a TOML file or its parsed contents. One with `[[part]]` is a plant.

    Overrides have dotted keys, and name a list's item by its name or index:
    `{"load.furnace1.furnace.fluctuation_pct": 5, "source.wander": None}`.
    """
    if isinstance(scenario, Mapping):
        what, document = "the scenario", dict(scenario)
    else:
        what, document = str(scenario), _find(str(scenario))
    document = copy.deepcopy(document)
    for key, value in (overrides or {}).items():
        _override(document, key, copy.deepcopy(value))
    if seed is not None:
        document["seed"] = seed
    try:
        return (PlantScenario if "part" in document else Scenario).model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(f"{what}: {_explain(first)}") from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """From `KEY=VALUE`, where the value is TOML or a bare word."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as source.offset_hz=0.1")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text.strip()
    return overrides


def _find(name: str) -> Document:
    known = built_in()
    if name in known:
        return known[name]
    try:
        with open(name, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"{name} is neither a built-in scenario nor a readable file ({error.strerror})"
            f"{_nearest(name, known)}; `hwsim scenarios` lists the names"
        ) from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{name} is over 1 MB, so it is not a scenario; give a TOML file")
    try:
        return tomllib.loads(decode(data, name))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML; correct it: {error}") from None


def _override(document: Document, key: str, value: Any) -> None:
    place: Any = document
    *path, last = key.split(".")
    try:
        for part in path:
            if isinstance(place, dict) and place.get(part) is None:
                place[part] = {}
            place = place[_index(place, part)]
        place[_index(place, last)] = value
    except (LookupError, TypeError, ValueError):
        raise InputError(f"cannot set {key}: the scenario has no such item") from None


def _index(place: Any, part: str) -> Any:
    if isinstance(place, dict):
        return part
    names = [item.get("name") if isinstance(item, dict) else None for item in place]
    return names.index(part) if part in names else int(part)


def _explain(error: ErrorDetails) -> str:
    where = ".".join(str(part) for part in error["loc"] if "[" not in str(part))
    if error["type"] == "extra_forbidden":
        keys = {key for section in _sections(ScenarioTable) for key in section.model_fields}
        wrong = str(error["loc"][-1])
        return f"unknown key {where}{_nearest(wrong, keys - {wrong}) or '; remove it'}"
    if error["type"] == "missing":
        return f"{where} is missing; add it"
    return f"{where}: {error['msg'].removeprefix('Value error, ')}".removeprefix(": ")


def _sections(base: type[ScenarioTable]) -> list[type[ScenarioTable]]:
    return [base, *(found for child in base.__subclasses__() for found in _sections(child))]


def _nearest(word: str, known: Iterable[str]) -> str:
    return "".join(f"; did you mean {m}?" for m in difflib.get_close_matches(word, list(known), 1))
