"""Seven simulated days through the real processes, with random faults of every kind.

    python benchmarks/soak.py [--hours 168] [--seed 1]

The card replays ten minutes of two furnaces, so every sound interval has the same results, wherever
it begins. Whatever ends a process comes in the first seventh of the run: a fresh process would hide
growth. Exits with status 1 unless every interval is stored or covered by a gap event, every
unflagged one is right, and the same three processes stay flat through the last five sevenths.
A run shorter than seven days prints the growth without judging it.
"""

import argparse
import random
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import soundfile
import zmq

import flickerd
from flickerd.verify import reference_meter
from hwsim import catalog
from hwsim.circuit import Circuit
from hwsim.daq import faults
from tests.support.outputs import connected
from tests.support.service import START, Service, free_port, point, write_config
from tests.support.simulator import hwsim_server

WEEK_H = 168
FAULTS_A_WEEK = 300
MOST_MB_A_DAY = 0.3
# Memory is taken as its least in each stretch this long: an interval's end briefly needs more.
FLOOR_H = 2
# Against a metering with no faults. The last three rest on an impedance that goes on being learnt.
WITHIN_PCT = {"pst": 0.5, "tfl": 0.5, "dfl": 3, "emission": 3, "background": 3}
PATIENCE_S = 180

RATE_HZ, LOOP_S = 1920, 600
HOUR, INTERVAL = timedelta(hours=1), timedelta(minutes=10)
FIRST = datetime.fromisoformat(START) + timedelta(seconds=60)
ROLES = ("supervisor", "acquisition", "worker")
EVERYTHING_ON = """
limits = { preset = "hv" }
spectrum = { parts = ["interharmonics", "groups", "histograms", "envelope", "legacy"] }
"""
# A fault's N, by what it counts. The long outage makes the service load the driver afresh.
AMOUNTS = {
    faults.SAMPLES: (3, 50, 1000),
    faults.WALL: (0.3, 1),
    faults.SIGNAL: (0.2, 1),
    faults.PPM: (-50, 50),
}
LONG_OUTAGE_S = 10


def write_loop(path):
    """Writes the card's loop, and gives what each interval of it must read."""
    circuit = Circuit(catalog.load("two-furnaces", {"source.wander.hz": 0}))
    loop, beyond = np.split(np.array(circuit.record(RATE_HZ, LOOP_S + 1)), [LOOP_S * RATE_HZ], 1)
    fade = np.linspace(0, 1, RATE_HZ)
    loop[:, :RATE_HZ] = fade * loop[:, :RATE_HZ] + (1 - fade) * beyond
    soundfile.write(path, loop.T / [15000, 15000, 400], RATE_HZ, "FLOAT")
    _, v2, i = np.tile(loop, 3)
    *_, sound = flickerd.meter(v2, RATE_HZ, i=i, nominal_v=66395, settle_s=LOOP_S)
    truth = {name: getattr(sound, name) for name in WITHIN_PCT}
    return truth | {"pst": reference_meter.pst(v2, RATE_HZ, 60, 120, 2 * LOOP_S)}


def card_faults(chance, hours):
    """Every kind in turn. Each kind of outage also comes once at length, early on."""
    kinds = list(faults.KINDS)
    count = max(round(FAULTS_A_WEEK * hours / WEEK_H), len(kinds))
    # At least a minute apart, or two outages would be one long one.
    minutes = range(12, round(hours * 60))
    outages = [kind for kind in kinds if faults.KINDS[kind] == faults.WALL]
    early = chance.sample(minutes[: len(minutes) // 7], len(outages))
    specs = [f"{kind}@{60 * at}+{LONG_OUTAGE_S}" for kind, at in zip(outages, early, strict=True)]
    for index, at in enumerate(chance.sample([m for m in minutes if m not in early], count)):
        kind = kinds[index % len(kinds)]
        amount = f"{chance.choice(AMOUNTS[unit]):+}" if (unit := faults.KINDS[kind]) else ""
        specs.append(f"{kind}@{60 * at + chance.uniform(0, 20):.2f}{amount}")
    # These fail a call that is made only after another fault.
    times = [spec.split("@")[1].split("+")[0] for spec in specs if "-error@" in spec]
    return specs + [f"fifo@{at}" for at in times]


class Site:
    """The service under test, and all that is done to it apart from the card's faults."""

    def __init__(self, directory, sim, stack):
        self._directory, self._sim, self._stack = directory, sim, stack
        self._metrics = f"127.0.0.1:{free_port()}"
        self.hour = 0.0
        self._start(START)

    def _start(self, start):
        more = (
            f'[metrics]\nbind = "{self._metrics}"\n'
            f'[recording]\ndirectory = "{self._directory / "raw"}"\nmax_mb = 100'
        )
        points = [point(more=EVERYTHING_ON)]
        path = write_config(self._directory, {"Dev1": self._sim.address}, points, start, more=more)
        self.service = self._stack.enter_context(Service(path, ("flicker", "event", "status")))
        self._processes, self._heard = {}, 0
        self.wait_for_interval()

    def wait_for_interval(self):
        self.service.wait_for("flicker", after=self._heard, timeout_s=PATIENCE_S)
        self._heard = len(self.service.records)
        newest = next(r for r in reversed(self.service.records) if r["topic"] == "flicker")
        self.hour = (datetime.fromisoformat(newest["end"]) - FIRST) / HOUR

    def process(self, role):
        if role == "supervisor":
            return psutil.Process(self.service.process.pid)
        if not (role in self._processes and self._processes[role].is_running()):
            self._processes[role] = self.service.child(role)
        return self._processes[role]

    def fatal_blows(self):
        numbers = (signal.SIGKILL, signal.SIGSTOP)
        return [self.kill_service] + [partial(self.end, r, n) for r in ROLES[1:] for n in numbers]

    def mild_blows(self):
        others = [self.reload, self.reload_a_bad_file, self.lock_store, self.visit]
        pauses = [partial(self.pause, role) for role in ROLES]
        return others + pauses + [partial(self.refuse_writes, role) for role in ROLES[:2]]

    def kill_service(self):
        self.service.stop(signal.SIGKILL)
        # A first try that finds no driver would rightly end the next one with status 2.
        time.sleep(LONG_OUTAGE_S)
        # A simulated clock begins where it is told to: here, after some half an hour of downtime.
        self._start(f"{FIRST + (self.hour + 0.75) * HOUR:%FT%TZ}")

    def end(self, role, number):
        since = len(self.service.records)
        self.process(role).send_signal(number)
        self.service.wait_for("event", after=since, kind="restart", reason=role)

    def pause(self, role):
        process = self.process(role)
        process.suspend()
        time.sleep(1)
        process.resume()

    def reload(self):
        self.service.process.send_signal(signal.SIGHUP)

    def reload_a_bad_file(self):
        good = self.service.config.read_text()
        self.service.config.write_text(f"{good}\nnot TOML")
        self.reload()
        self.service.wait_for_next("status")
        self.service.config.write_text(good)

    def lock_store(self):
        with closing(sqlite3.connect(self._directory / "store" / "flickerd.db")) as db:
            db.execute("BEGIN EXCLUSIVE")
            self.service.wait_for_next("flicker", timeout_s=PATIENCE_S)

    def refuse_writes(self, role):
        """As a failing disk does, to the store or to the raw recording.

        The limit also holds for a file in memory, so it leaves room for the clock's shared place.
        """
        process = self.process(role)
        limits = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (1024, limits[1]))
        self.service.wait_for_next("flicker", timeout_s=PATIENCE_S)
        with suppress(psutil.NoSuchProcess):
            process.rlimit(psutil.RLIMIT_FSIZE, limits)

    def visit(self):
        history = {"op": "history", "topic": "flicker", "point": "furnace1"}
        with connected(zmq.REQ, self.service.query) as peer:
            for request in ({"op": "latest"}, history | {"limit": 100}, {"op": "nonsense"}):
                peer.send_json(request)
                peer.recv()
        with connected(zmq.SUB, self.service.endpoint, subscribe=b"") as peer:
            for _ in range(20):
                peer.recv_multipart()
        with build_opener(ProxyHandler({})).open(f"http://{self._metrics}/metrics") as page:
            page.read()


def soak(site, chance, hours, cards_done):
    """Gives the number of blows, and for each role (hour, pid, heap MB, descriptors)."""
    fatal, mild = site.fatal_blows(), site.mild_blows()
    due = [(chance.uniform(0, hours / 7), blow) for blow in fatal * max(round(hours / 84), 1)]
    due += [(chance.uniform(0, hours), blow) for blow in mild * max(round(hours / 12), 1)]
    # A first reload or subscriber loads code that stays, so each comes before growth is judged.
    due += [(chance.uniform(hours / 6, hours / 4), blow) for blow in mild]
    due.sort(key=lambda each: each[0])
    blows, usage, began, shown = len(due), defaultdict(list), time.monotonic(), 0
    # The simulator's time leaves out outages, and so trails the service's.
    while site.hour < hours or due or not (cards_done() or site.hour > hours + 24):
        site.wait_for_interval()
        for role in ROLES:
            with suppress(ValueError, psutil.Error):
                process = site.process(role)
                # Pages of libraries come and go with other programs, and cannot leak.
                memory = process.memory_info()
                heap_mb = (memory.rss - memory.shared) / 1e6
                usage[role].append((site.hour, process.pid, heap_mb, process.num_fds()))
        if site.hour >= shown + FLOOR_H:
            recent = {r: [s[2] for s in usage[r] if s[0] > shown] for r in ROLES}
            floors = ", ".join(f"{r} {min(mb, default=0):.2f} MB" for r, mb in recent.items())
            print(f"{site.hour:5.1f} h after {time.monotonic() - began:4.0f} s: {floors}")
            shown += FLOOR_H
        if due and due[0][0] <= site.hour:
            time.sleep(chance.uniform(0, 0.5))
            # A child that is being replaced just now is struck after the next interval.
            with suppress(ValueError, psutil.NoSuchProcess):
                due[0][1]()
                del due[0]
    return blows, usage


def check_intervals(store, hours, truth):
    stored = flickerd.read_store(store, topics="flicker,plt,event")
    records = stored.records
    intervals, plts, events = ([r for r in records if r.topic == t] for t in stored.topics)
    gaps = [event for event in events if event.kind == "gap"]
    count = int(hours * 6)
    present = Counter((record.start - FIRST) // INTERVAL for record in intervals)
    missing = [FIRST + k * INTERVAL for k in range(count) if k not in present]
    lost = [t for t in missing if not any(g.start <= t and t + INTERVAL <= g.end for g in gaps)]
    clean = [record for record in intervals if not record.flags]
    hidden = [r for r in clean if any(g.start < r.end and r.start < g.end for g in gaps)]
    print("events:", dict(Counter(event.kind for event in events)))
    print(
        f"intervals: {count - len(missing)} of {count} stored, "
        f"{len(missing) - len(lost)} covered by a gap event, {len(lost)} unaccounted for"
    )
    print(f"unflagged: {len(clean)}, of which {len(hidden)} overlap a gap")
    judged = clean + [record for record in plts if not record.flags]
    checks = {
        "every interval is accounted for": not lost and not stored.left_out.warnings,
        "each is stored once, and numbered in turn": max(present.values()) == 1
        and [record.seq for record in intervals] == list(range(1, len(intervals) + 1)),
        "no unflagged interval has a gap": not hidden,
        "a third or more are unflagged": len(clean) >= count / 3,
        "no meter raised an error": not any(event.reason == "pipeline" for event in events),
    }
    for name, within_pct in WITHIN_PCT.items():
        errors_pct = [100 * ((getattr(r, name) or 0) / truth[name] - 1) for r in judged]
        worst_pct = max(errors_pct, key=abs, default=np.nan)
        print(f"{name:>10}: {truth[name]:.4f} with no faults, worst error {worst_pct:+.2f} %")
        checks[f"{name} is within {within_pct} %"] = abs(worst_pct) <= within_pct
    return checks


def check_usage(usage, hours):
    checks, from_h = {}, hours * 2 / 7
    print(f"from hour {from_h:.0f}: {'heap MB':>15} {'MB a day':>9} {'descriptors':>12}")
    for role in ROLES:
        hour, pid, mb, fds = np.array([s for s in usage[role] if s[0] >= from_h]).T
        stretches = np.array_split(np.arange(len(hour)), max(round(np.ptp(hour) / FLOOR_H), 2))
        days = [hour[each].mean() / 24 for each in stretches]
        mb = [mb[each].min() for each in stretches]
        # The usual number: an outage closes some, and a client opens some.
        fds = [np.median(half) for half in np.array_split(fds, 2)]
        slope = np.polyfit(days, mb, 1)[0]
        print(
            f"{role:13} {mb[0]:6.1f} → {mb[-1]:6.1f} {slope:+9.2f} {fds[0]:6.0f} → {fds[-1]:3.0f}"
        )
        if hours >= WEEK_H:
            checks[f"one {role} process lived throughout"] = len(set(pid)) == 1
            checks[f"the {role} grows by {MOST_MB_A_DAY} MB a day at most"] = slope <= MOST_MB_A_DAY
            checks[f"the {role} leaks no descriptor"] = fds[-1] <= fds[0]
    return checks


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=WEEK_H)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if (hours := arguments.hours) < 6:
        parser.error("give 6 hours or more, or the faults leave no interval to judge")
    sys.stdout.reconfigure(line_buffering=True)
    chance, began = random.Random(arguments.seed), time.monotonic()
    specs = card_faults(chance, hours)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        truth = write_loop(loop := directory / "loop.wav")
        options = ["--replay", loop, "--speed", "max", *(f"--fault={spec}" for spec in specs)]
        sim = stack.enter_context(hwsim_server(*options))

        def cards_done():
            return sum(line.startswith("fault begins") for line in sim.lines) >= len(specs)

        site = Site(directory, sim, stack)
        blows, usage = soak(site, chance, hours, cards_done)
        processes = {"hwsim": psutil.Process(sim.process.pid)} | {r: site.process(r) for r in ROLES}
        print("CPU s:", {name: round(sum(p.cpu_times()[:2])) for name, p in processes.items()})
        checks = {"every fault struck": cards_done(), "it stops cleanly": site.service.stop() == 0}
        print(
            f"{site.hour:.0f} h in {time.monotonic() - began:.0f} s, with {len(specs)} faults of "
            f"the card, of {len(faults.KINDS)} kinds, and {blows} others"
        )
        checks |= check_intervals(directory / "store", site.hour, truth) | check_usage(usage, hours)
    failed = [claim for claim, holds in checks.items() if not holds]
    print("\n".join(f"FAILED: {claim}" for claim in failed) or "passed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
