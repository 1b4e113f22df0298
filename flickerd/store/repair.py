"""Mends a damaged store while no service runs, as the service would."""

import os
import pwd
import shutil
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from flickerd.errors import FlickerdError, InputError
from flickerd.records import parse
from flickerd.store import database, locks, salvage
from flickerd.store.reader import database_in
from flickerd.store.writer import Store

WAIT_S = 10.0
PAGE_ROWS = 200


class Repair(NamedTuple):
    """How many records the store now has, and where any damaged databases were put."""

    records: int
    set_aside: list[Path]


def repair(directory: Path, site: str) -> Repair:
    """A sound store is only read."""
    unfinished = salvage.unfinished(directory)
    path = directory / database.FILE_NAME if unfinished else database_in(directory)
    fix = "stop it first, or leave the repair to it"
    try:
        with locks.sole_writer(directory, fix):
            damage = None
            try:
                records = _count_sound(path)
                if not unfinished:
                    return Repair(records, [])
            except database.FAULTS as error:
                if not database.is_damage(error):
                    raise
                damage = error
            _check_fit_to_write(path)
            with closing(Store(directory, site)) as store:
                store.mend(damage)
                if store.problem:
                    raise FlickerdError(f"{store.problem}. Then repair it again.")
            return Repair(_count_sound(path), unfinished + store.set_aside)
    except database.FAULTS as error:
        raise FlickerdError(f"Cannot repair {path}: {database.cause(path, error)}.") from None


def _count_sound(path: Path) -> int:
    """Reads everything, and raises at the first damage."""
    count = 0
    with database.reading(path, WAIT_S) as db:
        if db is None:
            return 0
        database.check_structure(db)
        database.states(db)
        for stream in database.last_seqs(db):
            after_seq = 0
            while rows := database.page(db, stream, after_seq, PAGE_ROWS):
                if any(row != database.Row.of(parse(row.body), row.body) for row in rows):
                    raise database.DamageError("a record is filed under the wrong time or number")
                count, after_seq = count + len(rows), rows[-1].seq
    return count


def _check_fit_to_write(path: Path) -> None:
    owner = (path if path.exists() else path.parent).stat().st_uid
    if owner != os.geteuid():
        name = next((user.pw_name for user in pwd.getpwall() if user.pw_uid == owner), owner)
        raise InputError(
            f"{path} belongs to the user {name}, who could not write a new one made by another. "
            "Run the repair as that user."
        )
    # The new database, and its log.
    needed = 2 * (database.size_of(path) + database.size_of(database.log_of(path)))
    if (free := shutil.disk_usage(path.parent).free) < needed:
        raise FlickerdError(
            f"The repair of {path} needs {needed / 1e6:.1f} MB, and {free / 1e6:.1f} MB is free. "
            "Free some space."
        )
