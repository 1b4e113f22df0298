"""The options that several commands share: a period of stored records, and how to read a log."""

from typing import Annotated

import typer

from flickerd._base.period import TIME_FORM

Since = Annotated[str | None, typer.Option(metavar="TIME", help=f"From this time: {TIME_FORM}.")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time.")]
Stamps = Annotated[
    str | None,
    typer.Option(metavar="start|end", help="Which end of its interval a Pst log's time marks."),
]
Flags = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="What flags intervals in a Pst log, or none."),
]
