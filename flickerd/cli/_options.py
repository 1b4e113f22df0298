"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd._base.period import TIME_FORM

Since = Annotated[str | None, typer.Option(metavar="TIME", help=f"From this time: {TIME_FORM}.")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time.")]
Zone = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Such as Europe/Berlin. Default: the site's, or UTC."),
]
# A metavar and a help text.
STAMPS = "start|end", "Which end of its interval a Pst log's time marks."
FLAGS = "COLUMN", "What flags intervals in a Pst log, or none."
Stamps = Annotated[str | None, typer.Option(metavar=STAMPS[0], help=STAMPS[1])]
Flags = Annotated[str | None, typer.Option(metavar=FLAGS[0], help=FLAGS[1])]
ServerKey = Annotated[
    str | None, typer.Option(metavar="KEY", help="The service's public key, or its file.")
]
SecretKeyFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="This client's secret key.")
]
