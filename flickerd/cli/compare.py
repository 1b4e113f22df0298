"""`flickerd compare`: the stored Pst against another meter's log."""

from pathlib import Path
from typing import Annotated

import typer

from flickerd.cli._options import Flags, Since, Stamps, Until
from flickerd.cli._terminal import say, show, write


def command(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="PQDIF, CSV or a workbook, with Pst.")
    ],
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    point: Annotated[
        str | None, typer.Option(metavar="NAME", help="Needed if there are several.")
    ] = None,
    v2: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The log's Pst; with commas for phases A, B and C."),
    ] = None,
    flags: Flags = None,
    stamps: Stamps = None,
    time_zone: Annotated[
        str | None, typer.Option(metavar="NAME", help="The log's. Default: the site's, or UTC.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The log's first day, if its dates are unclear."),
    ] = None,
    offset_min: Annotated[
        int | None,
        typer.Option(
            metavar="MIN", help="How far the log's clock is ahead. Default: searched for."
        ),
    ] = None,
    since: Since = None,
    until: Until = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with plots.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a phase.")] = False,
) -> None:
    """Set the stored Pst against another meter's: bias, scatter and any offset in time."""
    from pydantic_core import to_json
    from rich import box
    from rich.table import Table

    import flickerd
    from flickerd.assess.compare import summary
    from flickerd.offline.analysis import file_errors
    from flickerd.offline.pst_log.compare import Compared

    stored = flickerd.read_store(config, topics="flicker", points=point, since=since, until=until)
    keywords = {"v2": v2, "flags": flags, "stamps": stamps, "time_zone": time_zone, "start": start}
    with file_errors():
        compared = Compared(stored, logs, keywords, offset_min)
        if out:
            compared.write_page(out)
    for note in compared.notes:
        say(note.line)
    comparison = compared.comparison
    if as_json:
        whose = {"site": compared.site, "point": compared.point}
        write(
            "".join(to_json(whose | each).decode() + "\n" for each in summary.figures(comparison))
        )
    else:
        rows = summary.table(comparison)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for name in rows[0]:
            table.add_column(name, justify="right")
        for row in rows:
            table.add_row(*row.values())
        show("\n".join([summary.headline(comparison), *summary.sentences(comparison), ""]))
        show(table)
    if out:
        say(f"Wrote {out}.")
