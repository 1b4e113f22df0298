"""One word, one meaning."""

import ast
from collections import defaultdict

from tests.support.docs import ROOT


def public_classes(*folders):
    for path in sorted(path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                yield str(path.relative_to(ROOT)), node


def test_no_class_name_has_two_meanings():
    places = defaultdict(list)
    for path, node in public_classes("flickerd", "hwsim"):
        places[node.name].append(path)
    assert "Meter" in places
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_every_class_of_the_meter_and_the_service_says_what_it_is():
    classes = public_classes("flickerd/measure", "flickerd/service", "flickerd/verify")
    assert [(path, node.name) for path, node in classes if not ast.get_docstring(node)] == []
