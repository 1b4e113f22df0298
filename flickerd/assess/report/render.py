"""Renders the templates in `templates`. Every value is escaped unless it is `Markup`."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from flickerd.assess.report.wording import against, counted, exactly, number, on_phase, utc

_ENVIRONMENT = Environment(
    loader=PackageLoader("flickerd.assess.report", "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters.update(
    number=number, against=against, utc=utc, counted=counted, exactly=exactly, on_phase=on_phase
)


def render(template: str, /, **context: Any) -> Markup:
    return Markup(_ENVIRONMENT.get_template(template).render(context))
