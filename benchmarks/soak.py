"""A simulated day through the real processes, with random faults.

    python benchmarks/soak.py [--hours 24] [--seed 1]

Faults of the card come all day, with reloads, queries and passing subscribers. Children are killed
or frozen only in the first quarter, so that the same processes then have hours in which to leak.
Exits with status 1 if an interval is unaccounted for or wrong, or if memory or descriptors grow.
"""

import argparse
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from pathlib import Path

import psutil
import zmq

from flickerd.store.reader import read_store
from tests.support.outputs import connected
from tests.support.service import START, Service, free_port, point, write_config
from tests.support.simulator import hwsim_server

INTERVAL = timedelta(minutes=10)
FIRST = datetime.fromisoformat(START) + timedelta(seconds=60)
CARD_FAULTS = [
    "drop@{}+3",
    "lost@{}+64",
    "overflow@{}",
    "fifo@{}",
    "short@{}",
    "leftover@{}",
    "unplug@{}+2",
    "hang@{}+5",
    "usb@{}+1",
    "reserved@{}+1",
    "restart@{}+1",
    "stop-error@{}+5",
    "close-error@{}+5",
    "clip@{}+1",
]
ROLES = ("supervisor", "acquisition", "worker")
FLAT_MB = 5
EVERYTHING_ON = """
limits = { preset = "hv" }
spectrum = { parts = ["interharmonics", "groups", "histograms", "envelope", "legacy"] }
"""


def card_faults(chance, hours):
    """Every kind once, and then one an hour."""
    kinds = CARD_FAULTS + chance.choices(CARD_FAULTS, k=round(hours))
    specs = [kind.format(chance.randrange(700, round(hours * 3600))) for kind in kinds]
    return [word for spec in specs for word in ("--fault", spec)]


def process_of(service, role):
    return psutil.Process(service.process.pid) if role == "supervisor" else service.child(role)


def visit(service):
    with connected(zmq.REQ, service.query) as peer:
        peer.send_json({"op": "latest"})
        peer.recv()
    with connected(zmq.SUB, service.endpoint, subscribe=b"") as peer:
        for _ in range(20):
            peer.recv_multipart()


def soak(service, chance, hours):
    """For each role and process: (hour, heap MB, descriptors) after each interval."""
    usage = defaultdict(lambda: defaultdict(list))
    blows = [(role, number) for role in ROLES[1:] for number in (signal.SIGKILL, signal.SIGSTOP)]
    due = sorted((chance.uniform(0, hours / 4), *blow) for blow in blows * 2)
    hour = 0
    while hour < hours:
        record = service.wait_for_next("flicker")
        hour = (datetime.fromisoformat(record["end"]) - FIRST) / timedelta(hours=1)
        for role in ROLES:
            try:
                process = process_of(service, role)
                # Pages of libraries come and go with other programs, and cannot leak.
                memory = process.memory_info()
                sample = (hour, (memory.rss - memory.shared) / 1e6, process.num_fds())
            except (ValueError, psutil.Error):
                continue
            usage[role][process.pid].append(sample)
        if due and due[0][0] <= hour:
            _, role, number = due.pop(0)
            time.sleep(chance.uniform(0, 2))
            process_of(service, role).send_signal(number)
            service.wait_for_next("event", kind="restart")
        elif chance.random() < 0.1:
            service.process.send_signal(signal.SIGHUP)
        elif chance.random() < 0.2:
            visit(service)
    return usage


def check_intervals(store, hours):
    records = list(read_store(store, topics=["flicker", "event"]))
    intervals = [r for r in records if r.topic == "flicker"]
    events = [r for r in records if r.topic == "event"]
    gaps = [event for event in events if event.kind == "gap"]
    present = {(record.start - FIRST) // INTERVAL for record in intervals}
    missing = [FIRST + k * INTERVAL for k in range(round(hours * 6)) if k not in present]
    lost = [t for t in missing if not any(g.start <= t and t + INTERVAL <= g.end for g in gaps)]
    clean = [record for record in intervals if not record.flags]
    hidden = [r for r in clean if any(g.start < r.end and r.start < g.end for g in gaps)]
    usual = statistics.median(record.pst for record in clean)
    worst = max(abs(record.pst / usual - 1) for record in clean)
    numbered = [record.seq for record in intervals] == list(range(1, len(intervals) + 1))
    print("events:", dict(Counter(event.kind for event in events)))
    print(
        f"intervals: {round(hours * 6) - len(missing)} of {round(hours * 6)} there, "
        f"{len(missing) - len(lost)} covered by a gap event, {len(lost)} unaccounted for"
    )
    print(f"unflagged: {len(clean)}, {len(hidden)} with a gap, Pst {usual:.3f} ± {worst:.2%}")
    return numbered and not lost and not hidden and worst < 0.01


def check_usage(usage):
    """Compares the second hour of each role's longest-lived process with its last.

    A leak raises the floor. Any one sample may catch the peak of an interval's closing sums.
    """
    flat = True
    print(f"{'':12} {'hours':>13} {'heap MB':>15} {'descriptors':>12}")
    for role in ROLES:
        samples = max(usage[role].values(), key=len)
        born, end = samples[0][0], samples[-1][0]
        early = [s for s in samples if born + 1 <= s[0] < born + 2]
        late = [s for s in samples if s[0] > end - 1]
        mb, fds = ([min(s[k] for s in part) for part in (early, late)] for k in (1, 2))
        print(
            f"{role:12} {born + 1:5.1f} → {end:5.1f} {mb[0]:6.1f} → {mb[1]:6.1f} "
            f"{fds[0]:5.0f} → {fds[1]:4.0f}"
        )
        flat &= mb[1] - mb[0] < FLAT_MB and fds[1] <= fds[0]
    return flat


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.hours < 6:
        parser.error("give 6 hours or more, or no process lives long enough to be judged")
    chance, began = random.Random(arguments.seed), time.monotonic()
    faults = card_faults(chance, arguments.hours)
    with (
        tempfile.TemporaryDirectory() as name,
        hwsim_server("--scenario", "example2", "--speed", "max", *faults) as sim,
    ):
        directory = Path(name)
        more = (
            f'[metrics]\nbind = "127.0.0.1:{free_port()}"\n'
            f'[recording]\ndirectory = "{directory / "raw"}"\nmax_mb = 100'
        )
        points = [point(more=EVERYTHING_ON)]
        with Service(write_config(directory, {"Dev1": sim.address}, points, more=more)) as service:
            usage = soak(service, chance, arguments.hours)
            status = service.stop()
        print(
            f"{arguments.hours:g} h in {time.monotonic() - began:.0f} s, "
            f"{len(faults) // 2} faults of the card, exit status {status}"
        )
        passed = check_intervals(directory / "store", arguments.hours) & check_usage(usage)
    print("passed" if passed and status == 0 else "FAILED")
    return 0 if passed and status == 0 else 1


if __name__ == "__main__":
    sys.exit(main())
