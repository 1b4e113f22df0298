"""Writes each topic's JSON Schema beside this file: `python docs/schema/generate.py`."""

import json
from pathlib import Path
from typing import get_args

from flickerd.records import Header, Record


def schemas() -> dict[str, str]:
    """The text of each file, by its name."""
    files = {}
    for model in get_args(Record):
        schema = model.model_json_schema(mode="serialization")
        # The header is always sent. Other fields may be newer than a stored record.
        header = [field.alias or name for name, field in Header.model_fields.items()]
        schema["required"] = list(dict.fromkeys(header + schema["required"]))
        for part in (schema, *schema.get("$defs", {}).values()):
            for field in part["properties"].values():
                field.pop("title", None)
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
        text = json.dumps(schema, indent=1, ensure_ascii=False)
        files[f"{model.model_fields['topic'].default}.json"] = f"{text}\n"
    return files


if __name__ == "__main__":
    for name, text in schemas().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
