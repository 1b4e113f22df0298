"""The options that choose a period of stored records."""

from typing import Annotated

import typer

from flickerd._base.period import TIME_FORM

Since = Annotated[str | None, typer.Option(metavar="TIME", help=f"From this time: {TIME_FORM}.")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Up to this time.")]
