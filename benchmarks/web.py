"""How fast the page opens on a year of 16 points, and what its browsers cost the service.

    python benchmarks/web.py [--phases 3] [--directory DIR]

It needs Chromium and about 1.2 GB of disk, or 5 GB for three phases. A directory that already holds
the year is used again. Exits with status 1 if a planted peak is not drawn.
"""

import argparse
import socket
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from flickerd.records import Event, Flicker, Impedance, Line, Plt
from flickerd.store import database
from tests.support.browser import chromium, text_in
from tests.support.gateways import api, gateway, site_config
from tests.support.outputs import eventually
from tests.support.service import Service, point, write_config
from tests.support.simulator import hwsim_server

POINTS, INTERVALS, PEAK_AT, PEAK = 16, 365 * 144, 31_337, 7.5
BROWSERS, WATCH_S = 20, 20
# A Sunday's last tick, so that the standing has a whole week to judge.
END, INTERVAL = datetime(2026, 12, 21, tzinfo=UTC), timedelta(minutes=10)
LIMITS = 'limits = { preset = "hv", emission_pst = 0.5, emission_plt = 0.4 }'
FIELDS = ("pst", "tfl", "dfl", "emission", "emission_low", "emission_high", "background")
SHARES = np.array([1, 0.95, 0.7, 0.75, 0.72, 0.79, 0.66])
OTHERS = ("pinst_max", "pst_v1", "pst_i", "pst_drop", "v2_rms", "i_rms", "p_w", "q_var")


def year_of_rows(phases):
    """Records of the full size, in the order of time, with a `limit` event for each excess."""
    chance, names, seqs = np.random.default_rng(1), [*"abc", "positive"], {}
    z = dict.fromkeys(("r_ohm", "r_pu", "x_pu", "uncertainty_pct"), np.pi / 3) | {"x_ohm": np.e * 2}
    rest = dict.fromkeys((*OTHERS, "frequency_hz"), np.pi) | {
        "thevenin": Impedance(method="regression", state="tracking", **z),
        "line": Line(r_ohm=np.pi / 10, x_ohm=np.e / 2),
    }

    def row(record):
        stream = record.topic, record.point
        record.seq = seqs[stream] = seqs.get(stream, 0) + 1
        return database.Row.of(record)

    for k in range(INTERVALS):
        end = END - (INTERVALS - 1 - k) * INTERVAL
        usual = 0.55 if end.weekday() < 5 and 6 <= end.hour < 22 else 0.2
        for number, pst in enumerate(usual * chance.lognormal(0, 0.2, POINTS)):
            pst = PEAK if k == PEAK_AT else pst
            head = {"site": "north", "run": "0" * 32, "point": f"load{number}", "end": end}
            for phase in names if phases == 3 else [None]:
                values = head | dict(zip(FIELDS, (pst * SHARES).tolist(), strict=True))
                values |= {"phase": phase, "flags": ["dip"] * (k % 1499 == 0)}
                yield row(Flicker(start=end - INTERVAL, **values, **rest))
                if k % 12 == 11:
                    yield row(Plt(start=end - 12 * INTERVAL, intervals=12, **values))
            if pst > 0.8:
                message = f"pst is {pst:.2f}, over its limit of 0.8"
                yield row(Event(start=end - INTERVAL, kind="limit", message=message, **head))


def timed(action, done):
    began = time.monotonic()
    action()
    eventually(done, 120)
    return time.monotonic() - began


def open_the_year(page, address, name):
    """The seconds until every point's standing is shown, and until one point's year is drawn."""
    page.get("about:blank")
    site_s = timed(
        lambda: page.get(f"http://{address}/"),
        lambda: text_in(page).count("All Pst 95 %") == POINTS,
    )
    page.find_element("link text", name).click()
    eventually(lambda: "Drag across" in text_in(page))
    year = page.find_element("xpath", "//button[.='Year']")
    year_s = timed(
        lambda: page.execute_script("arguments[0].click()", year),
        lambda: "Each step shows" in text_in(page) and "limit (" in text_in(page),
    )
    return f"the site in {site_s:.2f} s, and one point's year in {year_s:.2f} s"


def a_year(directory, phases):
    path = site_config(directory, [point(f"load{n}", more=LIMITS) for n in range(POINTS)])
    if not (store := directory / "store" / database.FILE_NAME).exists():
        with closing(database.writer(store, 1)) as db:
            database.write(db, year_of_rows(phases), {})
    print(f"A year of {POINTS} points on {phases} phase(s): {store.stat().st_size / 1e9:.1f} GB")
    with chromium() as page, gateway("web", path) as web:
        began = time.monotonic()
        print(f"Straight after its start: {open_the_year(page, web.address, 'load15')}")
        assert any("the last year is ready" in line for line in web.stderr)
        print(f"It has read every point's year after {time.monotonic() - began:.0f} s")
        for name in ("load3", "load7", "load11"):
            print(f"From then on: {open_the_year(page, web.address, name)}")
        axis = [float(t) for t in text_in_svg(page) if t.replace(".", "").isdecimal()]
        year = {"since": f"{END - INTERVALS * INTERVAL:%F}", "until": f"{END:%F}"}
        trends = [api(web.address, "trend", point=f"load{n}", **year) for n in range(POINTS)]
        memory_mb = psutil.Process(web.pid).memory_info().rss / 1e6
        print(f"After every point's year, the process has {memory_mb:.0f} MB")
    peaks = {max(filter(None, trend["highest"]["pst"])) for trend in trends}
    return peaks == {PEAK} and max(value for value in axis if value < 2000) > PEAK - 2


def text_in_svg(page):
    script = "return [...document.querySelector('.trends svg').children].map(e => e.textContent)"
    return page.execute_script(script)


def browsers(directory):
    """The real service in real time. Chromium shares its cores here, at the lowest priority."""
    with ExitStack() as stack:
        sim = stack.enter_context(hwsim_server())
        path = write_config(directory, {"Dev1": sim.address}, start=None, settle_s=2)
        service = stack.enter_context(Service(path))
        web = stack.enter_context(gateway("web", path))
        service.wait_for("status", state="measuring")

        def watch(label):
            since, process = len(service.records), psutil.Process(web.pid)
            process.cpu_percent()
            time.sleep(WATCH_S)
            statuses = service.heard("status", after=since)
            backlogs_s = [status["backlog_s"] for status in statuses]
            waits = statuses[-1]["counters"]["queue_waits"]
            print(
                f"{label}: backlog {np.median(backlogs_s):.3f} s at the median and "
                f"{max(backlogs_s):.3f} s at most, {waits} waits for the worker; "
                f"the page's server takes {process.cpu_percent():.0f} % of a core"
            )

        watch("No browser")
        with socket.create_connection(("127.0.0.1", web.port)) as stalled:
            stalled.sendall(b"GET /past.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2000)
            watch("One that asks and never reads")
        with chromium() as page:
            for number in range(BROWSERS):
                if number:
                    page.switch_to.new_window("window")
                page.get(f"http://{web.address}/#point=furnace1")
                eventually(lambda: "Pinst" in text_in(page, ".levels"))
            for process in psutil.Process(page.service.process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    process.nice(19)
            watch(f"{BROWSERS} browser windows")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--phases", type=int, choices=(1, 3), default=1)
    parser.add_argument("--directory", type=Path)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as name:
        shown = a_year(options.directory or Path(name, "year"), options.phases)
        print("The peak of one interval is", "drawn" if shown else "HIDDEN")
        if options.phases == 1:
            browsers(Path(name, "live"))
    sys.exit(0 if shown else 1)


if __name__ == "__main__":
    main()
