"""What the live service costs in real time: processor, memory, latency, and growth with points.

    python benchmarks/live.py [--seconds 60]

The simulator runs beside the service and is not counted. Run it on a quiet machine.

Latency runs from the end of a cycle, by the service's own clock, to a subscriber. Every cycle
counts, so the oldest in a message has waited a whole read longer than the newest.
"""

import argparse
import tempfile
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from tests.support.service import USUAL_TOPICS, Service, point, write_config
from tests.support.simulator import hwsim_server

WARM_UP_S = 5
# Four feeders from one bus share its two voltages, and each has a current of its own.
INPUTS = {"ai0": "v1", "ai1": "v2"} | {f"ai{2 + k}": f"furnace{1 + k % 2}" for k in range(4)}


@dataclass
class Cost:
    cpu_pct: dict[str, float]
    pss_mb: float
    backlog_s: float
    latencies_ms: list[float]
    faults: int


def scenario_options(devices):
    inputs = ", ".join(f'{name} = "{signal}"' for name, signal in INPUTS.items())
    cards = ", ".join(f'{{ device = "{device}", inputs = {{ {inputs} }} }}' for device in devices)
    return "--scenario", "two-furnaces", "--set", f"card=[{cards}]"


def cpu_s(processes):
    return np.array([sum(sum(p.cpu_times()[:2]) for p in group) for group in processes.values()])


def latencies_ms(service, since):
    for record, heard_at in zip(service.records[since:], service.heard_at[since:], strict=False):
        if record["topic"] == "cycles":
            start, end = (datetime.fromisoformat(record[k]).timestamp() for k in ("start", "end"))
            ends = np.linspace(start, end, len(record["v2_rms"]) + 1)[1:]
            yield from (heard_at - ends) * 1000


def measure(cards, points_on_each, seconds, topics=(), oversample=1, phases=1):
    devices = [f"Dev{1 + card}" for card in range(cards)]
    points = {
        f"{device}-{k}": point(f"{device}-{k}", device, i=2 + k)
        for device in devices
        for k in range(points_on_each)
    }
    options = scenario_options(devices)
    if phases == 3:
        points = {"works": point("works", v1=None, v2=[0, 1, 2], i=[3, 4, 5])}
        options = "--scenario", "steelworks"
    with tempfile.TemporaryDirectory() as name, hwsim_server(*options) as sim:
        servers = dict.fromkeys(devices, sim.address)
        path = write_config(Path(name), servers, list(points.values()), start=None, settle_s=2)
        path.write_text(path.read_text().replace("[[card]]", f"[[card]]\n{oversample = }"))
        with Service(path, topics=(*USUAL_TOPICS, *topics)) as service:
            for each in points:
                service.wait_for("status", point=each, state="measuring")
            time.sleep(WARM_UP_S)
            processes = {
                "supervisor": [psutil.Process(service.process.pid)],
                "acquisition": [service.child("acquisition", device) for device in devices],
                "worker": [service.child("worker")],
            }
            since, before, began = len(service.records), cpu_s(processes), time.monotonic()
            time.sleep(seconds)
            shares = 100 * (cpu_s(processes) - before) / (time.monotonic() - began)
            statuses = service.heard("status", after=since)
            return Cost(
                cpu_pct=dict(zip(processes, shares, strict=True)),
                pss_mb=sum(p.memory_full_info().pss for g in processes.values() for p in g) / 1e6,
                backlog_s=max(status["backlog_s"] or 0 for status in statuses),
                latencies_ms=list(latencies_ms(service, since)),
                faults=sum(status["state"] != "measuring" for status in statuses),
            )


def show(label, cost):
    total = sum(cost.cpu_pct.values())
    parts = " + ".join(f"{share:.1f}" for share in cost.cpu_pct.values())
    latency = ""
    if cost.latencies_ms:
        latency = "{:.0f} / {:.0f}".format(*np.percentile(cost.latencies_ms, [50, 99]))
    note = f" ({cost.faults} statuses were not `measuring`)" if cost.faults else ""
    print(
        f"| {label}{note} | {total:.1f} ({parts}) | {cost.pss_mb:.0f} | {cost.backlog_s:.2f} "
        f"| {latency} |",
        flush=True,
    )
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60, help="for each row")
    seconds = parser.parse_args().seconds
    print(
        "| Service | % of a core (supervisor + acquisition + worker) | PSS, MB "
        "| Most backlog, s | Latency, ms, median / 99 % |\n|---|---|---|---|---|"
    )
    show("1 point", measure(1, 1, seconds))
    show("1 point, `oversample` 8", measure(1, 1, seconds, oversample=8))
    show("1 three-phase point, `oversample` 8", measure(1, 1, seconds, oversample=8, phases=3))
    show("1 point, `cycles` and `live` subscribed", measure(1, 1, seconds, ("cycles", "live")))
    totals = {
        4 * cards: show(f"{4 * cards} points, 4 on a card", measure(cards, 4, seconds))
        for cards in (1, 2, 4)
    }
    print(
        f"\nEach further point costs {(totals[8] - totals[4]) / 4:.2f} % of a core from 4 to 8, "
        f"and {(totals[16] - totals[8]) / 8:.2f} % from 8 to 16."
    )


if __name__ == "__main__":
    main()
