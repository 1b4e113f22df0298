import math
import re
import shutil
import socket
import struct
import subprocess
from contextlib import ExitStack
from datetime import timedelta

import pytest

from flickerd.gateways.bits import CAUTION_BITS, FLAG_BITS
from flickerd.gateways.modbus.server import MAX_CONNECTIONS
from flickerd.records import Caution, Flag, Impedance, Plt
from tests.support.gateways import Beating, gateway, site_config
from tests.support.outputs import INTERVAL, START, eventually, flicker
from tests.support.service import Service, point, write_config
from tests.support.simulator import hwsim_threads

POINTS = [point("one"), point("drei ü", v1=None, v2=[0, 1, 2], i=[3, 4, 5])]


def ask(peer, request, unit=1):
    """One frame of the Modbus TCP specification, and its answer."""
    peer.sendall(struct.pack(">HHHB", 7, 0, len(request) + 1, unit) + request)
    transaction, _, length, _ = struct.unpack(">HHHB", peer.recv(7, socket.MSG_WAITALL))
    assert transaction == 7
    return peer.recv(length - 1, socket.MSG_WAITALL)


def read(peer, address, layout, unit=1):
    answer = ask(peer, struct.pack(">BHH", 4, address, struct.calcsize(f">{layout}") // 2), unit)
    return struct.unpack(f">{layout}", answer[2:])


def connect(process):
    peer = socket.create_connection(("127.0.0.1", process.port))
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 20, 0))
    return peer


def unknown(values):
    return all(map(math.isnan, values))


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
def test_mbpoll_reads_what_the_service_published_and_nothing_once_it_stops(tmp_path):
    def polled():
        command = f"mbpoll -1 -0 -B -a 1 -t 3:float -r 0 -c 7 -p {modbus.port} 127.0.0.1"
        shown = subprocess.check_output(command.split(), text=True)
        return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", shown, re.M)]

    with hwsim_threads("two-furnaces", speed=30) as sim:
        path = write_config(tmp_path, {"Dev1": sim.address}, None, "2026-01-05T00:09:00Z", 20)
        with gateway("modbus", path) as modbus:
            assert unknown(polled())
            with Service(path) as service:
                record = service.wait_for("flicker")
                values = eventually(lambda: not unknown(found := polled()) and found)
            eventually(lambda: unknown(polled()))
    names = "pst", "tfl", "dfl", "emission", "background", "emission_low", "emission_high"
    assert values == pytest.approx([record[name] for name in names], rel=1e-5)


def test_the_map_and_its_refusals(tmp_path):
    path = site_config(tmp_path, POINTS)
    z = Impedance(method="regression", state="tracking", r_ohm=1.25, x_ohm=5.5)
    shared = {"point": "drei ü", "flags": ["dip", "new"], "cautions": ["wiring"], "thevenin": z}
    phases = [
        flicker(phase=phase, pst=pst, tfl=0.5, emission=emission, v2_rms=230, **shared)
        for phase, pst, emission in (
            ("a", 1, 0.75),
            ("b", 2, 0.25),
            ("c", 1.5, 0),
            ("positive", None, None),
        )
    ]
    plt = Plt(point="one", start=START, end=START + INTERVAL, pst=0.75, intervals=12)
    with Beating(path) as station, gateway("modbus", path) as modbus, connect(modbus) as peer:
        station.now = START + INTERVAL + timedelta(seconds=90)
        station.send(*phases, plt)
        eventually(lambda: read(peer, 0, "f", 2) == (2,) and read(peer, 30, "f") == (0.75,))
        pst, tfl, dfl, emission = read(peer, 0, "4f", 2)
        assert (pst, tfl, math.isnan(dfl), emission) == (2, 0.5, True, 0.25)
        assert read(peer, 16, "3H", 2) == (2 + 2**14 + 2**15, 4, 2)
        assert read(peer, 20, "fI", 2) == (90, (START + INTERVAL).timestamp())
        assert read(peer, 60, "2H", 2) == (3, 0)
        assert read(peer, 70, "f16x2f", 2) == (230, 1.25, 5.5)
        assert [read(peer, block, "f", 2)[0] for block in (100, 200, 300)] == [1, 2, 1.5]
        assert read(peer, 402, "f", 2) == (0.5,)
        assert read(peer, 600, "20s", 2)[0].rstrip(b"\0").decode() == "drei ü"
        assert unknown(read(peer, 0, "8f") + read(peer, 230, "8f"))

        # The card has failed, and the next interval is overdue. The Plt is not.
        station.fields, station.now = {"state": "degraded"}, START + 3 * INTERVAL
        eventually(lambda: read(peer, 60, "H", 2) == (4,) and read(peer, 20, "f", 2) == (1200,))
        assert unknown(read(peer, 0, "8f", 2) + read(peer, 70, "7f", 2))
        assert (read(peer, 16, "H", 2), read(peer, 30, "f")) == ((0xFFFF,), (0.75,))

        writes = ("05 0000 ff00", "06 0000 0001", "0f 0000 0001 01 01", "10 0000 0001 02 0001")
        others = (
            "16 0000 0000 0001",
            "15 09 06 0001 0000 0001 0001",
            "08 0004 0000",
            "03 0000 0001",
        )
        for request in map(bytes.fromhex, writes + others):
            assert ask(peer, request) == bytes([request[0] + 0x80, 1])
        assert ask(peer, bytes.fromhex("04 031f 0002")) == bytes.fromhex("84 02")
        assert ask(peer, bytes.fromhex("04 0000 0002"), unit=3) == bytes.fromhex("84 0b")

        with ExitStack() as stack:
            idle = [stack.enter_context(connect(modbus)) for _ in range(MAX_CONNECTIONS + 5)]
            assert read(idle[-1], 30, "f") == read(idle[5], 30, "f") == (0.75,)
            assert peer.recv(1) == idle[4].recv(1) == b""


def test_every_flag_and_caution_has_a_bit():
    assert (set(FLAG_BITS), set(CAUTION_BITS)) == (set(Flag), set(Caution))
