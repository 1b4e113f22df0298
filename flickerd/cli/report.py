"""`flickerd report`: the weekly assessment, from the store."""

import sys
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from flickerd._base.period import period
from flickerd.cli._options import Since, Until
from flickerd.errors import InputError


def command(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The service's configuration.")],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    since: Since = None,
    until: Until = None,
    point: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this point. May be repeated.")
    ] = None,
) -> None:
    """Judge each week against the limits, in one printable HTML page."""
    from flickerd.assess.report import PointInfo, write_report
    from flickerd.config.load import load
    from flickerd.measure.settings import MeterSettings
    from flickerd.records import STORED_TOPICS, Event
    from flickerd.store.database import FILE_NAME
    from flickerd.store.reader import read_records

    start, end = period(since, until)
    loaded = load(config)
    if out.resolve() == config.resolve() or out.name.startswith(FILE_NAME):
        raise InputError(f"The report would overwrite {out}. Give --out a name ending in .html.")
    infos = {
        p.name: PointInfo.of(
            MeterSettings.of_point(loaded, p, card, card.sample_rate_hz * card.oversample, {})
        )
        for card in loaded.card
        for p in loaded.points_on(card)
    }
    for name in point or ():
        if name not in infos:
            raise InputError(f"{config} has no point {name!r}. It has: {', '.join(infos)}.")
    chosen = {name: infos[name] for name in point or infos}
    records = (
        record
        for record in read_records(loaded.store.directory, STORED_TOPICS, start, end, chosen)
        # An interval that runs past the end holds flicker from outside the period.
        if end is None or record.end <= end or isinstance(record, Event)
    )
    first = next(records, None)
    if first is None:
        fix = "Widen --since and --until" if start or end else "Let `flickerd run` measure first"
        raise InputError(
            f"The store in {loaded.store.directory} has nothing to report "
            f"for {', '.join(chosen)}. {fix}."
        )
    write_report(chain([first], records), chosen, loaded.site, out, start)
    print(f"Wrote {out}", file=sys.stderr)
