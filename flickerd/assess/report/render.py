"""Renders the templates in `templates`. Every value is escaped unless it is `Markup`."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from flickerd.assess.report import wording

_ENVIRONMENT = Environment(
    loader=PackageLoader("flickerd.assess.report", "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_FILTERS = (
    "number against bounds percent share_range local lasting with_prefix listed counted exactly "
    "on_phase"
)
_ENVIRONMENT.filters.update({name: getattr(wording, name) for name in _FILTERS.split()})


def render(template: str, /, **context: Any) -> Markup:
    return Markup(_ENVIRONMENT.get_template(template).render(context))
