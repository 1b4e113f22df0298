from datetime import timedelta

import numpy as np

from tests.support.intervals import START, STEP


def furnace(count, phases=3, seed=1):
    """Pst in heats and pauses, shape (phases, count), to three decimals."""
    random = np.random.default_rng(seed)
    melting = np.repeat(random.random(count // 4 + 1) < 0.5, 4)[:count]
    common = np.where(melting, 1.2, 0.3) * random.lognormal(0, 0.2, count)
    return np.round(common * random.lognormal(0, 0.1, (phases, count)), 3)


def ends(count, start=START, late_s=0):
    return [start + (k + 1) * STEP + timedelta(seconds=late_s) for k in range(count)]


def write_log(path, times, columns, form="%Y-%m-%d %H:%M:%S", heading="Time", german=False):
    """A NaN is an empty cell."""
    rows = [[heading, *columns]]
    for time, *cells in zip(times, *columns.values(), strict=True):
        texts = [
            cell if isinstance(cell, str) else f"{cell:g}".replace("nan", "") for cell in cells
        ]
        rows.append([f"{time:{form}}", *(t.replace(".", ",") if german else t for t in texts)])
    path.write_text("".join((";" if german else ",").join(row) + "\n" for row in rows))
    return path


def by_phase(values, name="Pst L{}"):
    return {name.format(k + 1): row for k, row in enumerate(values)}
