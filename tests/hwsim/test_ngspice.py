"""The plant solver against ngspice, on a netlist written from the manual's equations.

The netlist is in per unit. Only the random inputs are shared: the arcs' U and the crusher's torque.
"""

import math
import shutil
import subprocess

import numpy as np
import pytest

from hwsim import catalog
from hwsim.circuit import Circuit
from hwsim.plant.sources import PlantDrive, Stretch

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")

W = 2 * math.pi * 50
ROOT_2 = math.sqrt(2)
# ngspice starts from rest, and has settled by FROM_S.
FROM_S, TO_S = 0.8, 1.1
# The welder's pulse ends while its current is positive.
WELD_S, WELDED_S = 0.853, 0.967


def own(kind, **keys):
    return {"kind": kind, "name": kind, "customer": True, **keys}


PLANT = {
    "mains_hz": 50,
    "nominal_v": 1,
    "source": {"voltage_v": 1.01, "ohm": [0.005, 0.04], "zero_ohm": [0.02, 0.16], "offset_hz": 0.1},
    "feeder": {"ohm": [0.002, 0.01], "zero_ohm": [0.008, 0.025]},
    "part": [
        own("furnace", rated_va=1, fluctuation={"percent": 10}),
        own("motor", rated_va=0.5, fluctuation={"percent": 25}),
        own("bank", rated_va=0.4, order=2.9, quality=10),
        own("welder", phases="a", ohm=[2, 3])
        | {"pulses": {"first_s": WELD_S, "on_s": WELDED_S - WELD_S, "off_s": 9}},
        own("compensator", rated_va=2, follows=["furnace"], share=0.6),
        {"kind": "regulator", "name": "regulator", "rated_va": 1},
        {"kind": "inverter", "name": "inverter", "rated_va": 0.5},
        {"kind": "bank", "name": "capacitor", "bus": "v1", "rated_va": 0.2, "loss_pu": 0.2},
        {"kind": "load", "name": "load", "bus": "v1", "ohm": [1.5, 0.6]},
    ],
}


def series(name, start, end, r, x):
    """R and L behind an ammeter, whose current is i(V<name>)."""
    return [
        f"V{name} {start} {name}_1 0",
        f"R{name} {name}_1 {name}_2 {r}",
        f"L{name} {name}_2 {end} {x / W}",
    ]


def state(name, slope, start=0):
    """A node whose voltage is the integral of `slope`."""
    return [f"B{name} 0 {name} I={slope}", f"C{name} {name} 0 1", f".ic v({name})={start}"]


def clarke(pattern):
    a, b, c = (pattern.format(phase) for phase in "abc")
    return f"((2*{a}-{b}-{c})/3)", f"(({b}-{c})/sqrt(3))"


def to_phases(alpha, beta):
    return {
        phase: f"({math.cos(k * 2 * math.pi / 3)}*{alpha}+({math.sin(k * 2 * math.pi / 3)})*{beta})"
        for k, phase in enumerate("abc")
    }


def converter(name, order, delay_s, angle_rad):
    """Draws `order`, after two lags, at `angle_rad` ahead of the phase-locked loop."""
    lines = state(f"{name}_1", f"({order}-v({name}_1))*{2 / delay_s}")
    lines += state(name, f"(v({name}_1)-v({name}))*{2 / delay_s}")
    for k, p in enumerate("abc"):
        angle = f"{W}*time+v(pll)+({angle_rad - k * 2 * math.pi / 3})"
        lines += [
            f"V{name}{p} v2{p} {name}{p} 0",
            f"B{name}{p} {name}{p} n2 I=v({name})*cos({angle})",
        ]
    return lines


def netlist(scenario):
    drive = np.empty((8, 2 * 256 * 50))
    PlantDrive(scenario, Stretch(0, 2)).fill(drive, 0)
    times_s = np.arange(drive.shape[1]) / (256 * 50)
    lines = ["plant"]
    for name, row in zip(("ua", "ub", "uc", "torque"), drive[3:7], strict=True):
        points = ",".join(f"{times_s[n]},{row[n]}" for n in range(0, round(TO_S * 12800) + 17, 16))
        lines.append(f"B{name} {name} 0 V=pwl(time,{points})")

    # A neutral conductor of (Z0 − Z1) / 3 gives each line its zero sequence.
    lines += series("n1", "n1", "0", 0.005, 0.04) + series("n2", "n2", "n1", 0.002, 0.005)
    stator = clarke("i(Vmotor{})")
    rotor = ["(-0.004*v(fa)-v(speed)*v(fb))", "(-0.004*v(fb)+v(speed)*v(fa))"]
    rotor = [f"({rest}+0.024*{current})" for rest, current in zip(rotor, stator, strict=True)]
    lines += state("fa", f"{W}*{rotor[0]}", -ROOT_2) + state("fb", f"{W}*{rotor[1]}")
    torque = f"(v(fa)*{stator[1]}-v(fb)*{stator[0]})/2/0.5"
    lines += state("speed", f"({torque}-0.8*v(torque))/1.4", 0.99)
    filter_x = 2.5 / (2.9**2 - 1)
    for k, p in enumerate("abc"):
        lines.append(f"Ve{p} e{p} 0 SIN(0 {1.01 * ROOT_2} 50.1 0 0 {-120 * k})")
        lines += series(f"supply{p}", f"e{p}", f"v1{p}", 0.005, 0.04)
        lines += series(f"feeder{p}", f"v1{p}", f"v2{p}", 0.002, 0.01)
        lines += series(f"furnace{p}", f"v2{p}", f"arc{p}", 0.05, 0.6)
        i = f"i(Vfurnace{p})"
        lines.append(f"Barc{p} arc{p} melt V=0.75*v(u{p})*{i}/sqrt({i}*{i}+0.0025)")
        lines += series(f"motor{p}", f"v2{p}", f"gap{p}", 0.02, 0.34)
        lines.append(f"Bgap{p} gap{p} winding V={to_phases(*rotor)[p]}")
        lines += series(f"bank{p}", f"v2{p}", f"tuned{p}", filter_x * 2.9 / 10, filter_x)
        lines.append(f"Ctuned{p} tuned{p} tuned {1 / (W * (2.5 + filter_x))}")
        lines += [f"Vcapacitor{p} v1{p} loss{p} 0", f"Rloss{p} loss{p} plain{p} 1"]
        lines.append(f"Cplain{p} plain{p} plain {1 / (W * 5)}")
        lines += series(f"load{p}", f"v1{p}", "star", 1.5, 0.6)
    floating = ("melt", "winding", "tuned", "plain", "star", "v2a", "v2b", "v2c", "n2")
    lines += [f"Rleak{node} {node} 0 1e5" for node in floating]

    # After its pulse the welder's switch passes only positive current, as a thyristor does.
    lines += series("weldera", "v2a", "gate", 2, 3)
    conducts = f"time>{WELD_S} && (time<{WELDED_S} || (time<{WELDED_S + 0.012} && v(gate,n2)>0))"
    lines.append(f"Bgate gate n2 I=v(gate,n2)*(({conducts}) ? 1e4 : 1e-5)")

    # The three converters are on one bus, so their loops are one.
    sin, cos = (f"{function}({W}*time+v(pll))" for function in ("sin", "cos"))
    alpha, beta = clarke("v(v2{})")
    lines += [f"Bd d 0 V={alpha}*{cos}+{beta}*{sin}", f"Bq q 0 V={beta}*{cos}-{alpha}*{sin}"]
    natural = 2 * math.pi * 5
    lines += state("slip", f"{natural**2 / ROOT_2}*v(q)")
    lines += state("pll", f"v(slip)+{natural}*v(q)", -math.pi / 2)
    alpha, beta = clarke("i(Vfurnace{})")
    lines += converter("compensator", f"-0.6*({beta}*{cos}-{alpha}*{sin})", 0.007, math.pi / 2)
    lines += state("order", f"({ROOT_2}-v(d)-0.01*v(order))/{0.03 * 0.06}")
    lines += converter("regulator", "v(order)", 0.004, math.pi / 2)
    lines += converter("inverter", "-0.7/max(v(d),1)", 0.004, 0)
    return lines


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """ngspice's instants, and its waveform of each signal."""
    scenario, directory = catalog.load(PLANT), tmp_path_factory.mktemp("ngspice")
    probes = {f"v{bus}.{p}": f"v(v{bus}{p},n{bus})" for bus in (1, 2) for p in "abc"}
    probes |= {f"{name}.a": f"i(V{name}a)" for name in scenario.load_names}
    inside = ("furnace", "motor", "bank", "compensator")
    probes |= {f"i.{p}": "+".join(f"i(V{name}{p})" for name in inside) for p in "abc"}
    probes["i.a"] += "+i(Vweldera)"
    control = [
        ".options method=gear reltol=1e-4",
        ".control",
        "set wr_singlescale",
        f"tran 30u {TO_S} {FROM_S} 30u uic",
        *(f"let out{k}={probe}" for k, probe in enumerate(probes.values())),
        "wrdata waves " + " ".join(f"out{k}" for k in range(len(probes))),
        "quit",
        ".endc",
        ".end",
    ]
    (directory / "plant.cir").write_text("\n".join(netlist(scenario) + control))
    subprocess.run(
        ["ngspice", "-b", "-n", "plant.cir"], cwd=directory, check=True, capture_output=True
    )
    times_s, *waves = np.loadtxt(directory / "waves").T
    assert times_s[-1] == pytest.approx(TO_S)
    even_s = np.arange(FROM_S + 1e-4, TO_S, 1e-4 / math.pi)
    return even_s, {n: np.interp(even_s, times_s, w) for n, w in zip(probes, waves, strict=True)}


def errors_pct(reference, steps_per_cycle):
    """Each signal's rms difference from ngspice, as a share of its rms."""
    times_s, waves = reference
    circuit = Circuit(catalog.load(PLANT, {"steps_per_cycle": steps_per_cycle}))
    ours = dict(zip(waves, circuit.at(times_s, list(waves)), strict=True))
    return {n: 100 * np.linalg.norm(ours[n] - w) / np.linalg.norm(w) for n, w in waves.items()}


def test_a_plant_with_every_part_agrees_with_ngspice(reference):
    errors = errors_pct(reference, 256)
    print({name: round(float(error), 3) for name, error in errors.items()})
    limits_pct = {"v1": 0.1, "v2": 0.1, "i": 0.2}
    for name, error in errors.items():
        assert error < limits_pct.get(name.partition(".")[0], 1), name


def test_shorter_steps_come_closer_to_ngspice(reference):
    coarse, fine = errors_pct(reference, 256), errors_pct(reference, 1024)
    print({name: round(float(error), 3) for name, error in fine.items()})
    for name in ("v2.b", "i.b", "furnace.a"):
        assert fine[name] < coarse[name] / 2, name
