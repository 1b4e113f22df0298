"""`export --comtrade`: a stretch of one point's raw recordings, for any other program to read."""

from collections.abc import Iterator
from pathlib import Path

from flickerd._base.blocks import NS, to_datetime, to_ns
from flickerd.assess.archive import Archive, by_row
from flickerd.errors import FlickerdError, InputError
from flickerd.measure.in_force import as_configured
from flickerd.offline.notes import Note
from flickerd.sources.files.comtrade.writer import OutputChannel, write_comtrade
from flickerd.store.database import FILE_NAME
from flickerd.store.reader import StoredRecords, settings_events


def export_comtrade(stored: StoredRecords, out: Path) -> Iterator[Note]:
    """Says what it writes as it goes. COMTRADE has no gaps, so each one begins a numbered file."""
    config, since, until = stored.config, stored.since, stored.until
    if not (config and config.recording):
        raise InputError(
            f"{stored.source} has no [recording] section, so there are no waveforms. Add one."
        )
    if not (since and until):
        raise InputError("`comtrade` needs the stretch of time. Give `since` and `until`.")
    if out.suffix.lower() != ".cfg" or not out.parent.is_dir():
        raise InputError(
            f"`comtrade` {out}: give a name ending in .cfg, in a directory that exists."
        )
    names = stored.points or [point.name for point in config.point]
    if len(names) > 1:
        raise InputError(
            f"A COMTRADE file holds one point. Give `point` as one of {', '.join(names)}."
        )
    today = next((as_configured(config, p) for p in config.point if p.name == names[0]), None)
    has_store = (stored.directory / FILE_NAME).exists()
    events = [e for e in settings_events(stored) if e.point == names[0]] if has_store else []
    archive = Archive(config.recording.directory, events, today)
    missing_ns, number = to_ns(until) - to_ns(since), 0
    for number, stretch in enumerate(archive.stretches(to_ns(since), to_ns(until)), 1):
        path, settings = (
            out if number == 1 else out.with_stem(f"{out.stem}-{number}"),
            stretch.settings,
        )
        rows = zip(
            *(settings["signals"], by_row(settings, "full_scale"), by_row(settings, "delay_us")),
            strict=True,
        )
        channels = [
            OutputChannel(
                name, name.partition(" ")[2].upper(), "A" if name[0] == "i" else "V", top, -late
            )
            for name, top, late in rows
        ]
        try:
            span_ns = write_comtrade(
                path, f"{config.site} {names[0]}", settings["mains_hz"], channels, stretch.blocks
            )
        except OSError as error:
            raise FlickerdError(
                f"{path} is incomplete: {error.strerror}. Check the disk, and try again."
            ) from None
        missing_ns -= span_ns[1] - span_ns[0]
        start, end = (f"{to_datetime(ns):%Y-%m-%d %H:%M:%S.%f}"[:-3] for ns in span_ns)
        yield Note(f"Wrote {path} and its .dat: {start} to {end} UTC.")
        if not stretch.recorded:
            yield Note(
                f"The scales of that time were not recorded, so {path} has today's.",
                is_warning=True,
            )
    for problem in archive.unreadable:
        yield Note(problem, is_warning=True)
    if not number:
        first = (
            archive.first_ns and f"begin at {to_datetime(archive.first_ns):%Y-%m-%d %H:%M:%S} UTC"
        )
        raise InputError(
            f"The raw recordings in {config.recording.directory} hold nothing of {names[0]} "
            f"at that time: they {first or 'are empty'}. Check `since` and `until`."
        )
    if missing_ns > NS // 100:
        yield Note(
            f"{missing_ns / NS:.2f} s of that time are in no raw recording.", is_warning=True
        )
