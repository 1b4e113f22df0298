import runpy
from typing import get_args

import pytest

from flickerd import records
from flickerd.errors import InputError
from flickerd.service.supervisor.card import COUNTERS
from tests.support.docs import ROOT
from tests.support.outputs import Station, flicker, outputs_config


def test_the_json_schemas_are_current():
    directory = ROOT / "docs/schema"
    written = {path.name: path.read_text("utf-8") for path in directory.glob("*.json")}
    generated = runpy.run_path(str(directory / "generate.py"))["schemas"]()
    assert written == generated, "run: python docs/schema/generate.py"


def test_the_manual_names_every_field_counter_and_event_kind(tmp_path):
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("messages", "spectrum"))
    models = (*get_args(records.Record), records.Impedance, records.Line, records.Referred)
    names = {field.alias or name for m in models for name, field in m.model_fields.items()}
    with Station(outputs_config(tmp_path)) as station:
        names |= {*station.call(lambda outputs: outputs.counters), *COUNTERS, *records.EventKind}
    assert {name for name in names if f"`{name}`" not in manual} == set()


def test_a_field_from_a_later_release_is_kept():
    text = flicker(newer={"a": 1}).model_dump_json()
    assert '"newer":{"a":1}' in records.parse(text).model_dump_json()


def test_topics_are_read_as_people_type_them():
    assert records.topics_in(" Flicker, plt,,flicker") == ("flicker", "plt")
    with pytest.raises(InputError, match="Choose from flicker"):
        records.topics_in(",")
