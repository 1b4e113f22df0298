"""The JSON interface, the downloads and the guards, of the real process."""

import base64
import csv
import http.client
import json
import select
import shutil
import socket
import ssl
import subprocess
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import psutil
import pytest

from flickerd.config.load import load
from flickerd.gateways.access import MAX_CONNECTIONS
from flickerd.gateways.web.guard import WRONG_A_MINUTE
from flickerd.gateways.web.standing import standing, week_around
from flickerd.records import Event
from flickerd.store import reader
from flickerd.store.writer import Store
from tests.support.gateways import Beating, api, fetch, gateway, site_config
from tests.support.intervals import bounded, intervals
from tests.support.outputs import INTERVAL, START, event, eventually
from tests.support.service import point

LIMITS = "limits = { pst = 0.8, emission_pst = 0.4 }"
NAME = "-odd & <b>"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """From a loud Sunday to Monday noon, whose 72 intervals have Pst 0.01 to 0.72."""
    path = site_config(tmp_path_factory.mktemp("site"), [point(NAME, more=LIMITS), point("idle")])
    path.write_text(
        f'time_zone = "Europe/Berlin"\n{path.read_text()}[web]\nhosts = "Bay3.example"\n'
    )
    monday, pst = START - timedelta(hours=1), [9.0] * 144 + [k / 100 for k in range(1, 73)]
    with Beating(path) as station:
        station.now = monday + 72 * INTERVAL
        station.send(
            *intervals(216, monday - 144 * INTERVAL, NAME, pst=pst, **bounded(0.3, 0.35, 0.45))
        )
        station.send(event("dip", NAME), *(event("limit", NAME) for _ in range(500)))
        with gateway("web", path) as web:
            eventually(lambda: all(p["state"] for p in api(web.address, "site")["points"]))
            yield web.address, station, path


def test_latest_and_history_answer_as_the_query_socket_does(site):
    address, station, _ = site
    ours, theirs = api(address, "latest"), station.ask(op="latest")
    for reply in (ours, theirs):
        reply["records"] = [
            r | {"seq": 0} if r["topic"] == "status" else r for r in reply["records"]
        ]
    assert ours == theirs
    asked = {"topic": "plt", "point": NAME, "since": "2026-01-04T12:00Z", "limit": 3}
    assert api(address, "history", **asked) == station.ask(op="history", **asked)
    local = api(address, "history", point=NAME, since="2026-01-05", until="2026-01-05T00:20")
    assert [record["pst"] for record in local["records"]] == [0.01, 0.02]


def test_the_standing_is_of_the_local_week_and_follows_an_edit_of_the_limits(site):
    address, _, path = site

    def results():
        found = api(address, "standing", point=NAME)
        assert found["valid_intervals"] == 72
        return [(c["value"], c["result"]) for c in found["checks"] if c["percent"] == 95]

    # Of 72 values, the 95 % level is number 69.
    assert results() == [(0.69, "within"), (0.35, "undecided")]
    good = path.read_text()
    try:
        path.write_text(good.replace("pst = 0.8", "pst = 0.65"))
        assert results()[0] == (0.69, "exceeds")
        path.write_text("not TOML")
        assert "before a bad edit" in api(address, "site")["problems"][0]
    finally:
        path.write_text(good)
    assert api(address, "standing", point="idle")["checks"] == []


@pytest.mark.parametrize(("lamp_v", "indicative"), [(120, False), (230, True)])
def test_a_changed_lamp_puts_the_standing_in_doubt_and_no_emission_gives_none(
    tmp_path, lamp_v, indicative
):
    config = load(site_config(tmp_path, [point("p", more=LIMITS)]))
    changes = [(START - timedelta(days=30), 120), (START + 3 * INTERVAL, lamp_v)]
    with closing(Store(config.store.directory, "north")) as store:
        for at, value in changes:
            store.add(
                [Event(point="p", kind="settings", start=at, end=at, settings={"lamp_v": value})],
                {},
            )
        store.add(intervals(6, pst=0.5), {})
    with reader.opened(config.store.directory) as db:
        found = standing(db, config.point[0], week_around(START + INTERVAL, UTC), UTC)
    results = [(c["result"], c["indicative"]) for c in found["checks"] if c["percent"] == 95]
    assert results == [("within", indicative), (None, False)]


def test_a_week_in_which_the_clocks_change_keeps_its_last_instant():
    monday = datetime(2026, 3, 29, 22, tzinfo=UTC)
    start, end = week_around(monday, ZoneInfo("Europe/Berlin"))
    assert (end, monday - start) == (monday, timedelta(hours=167))


def test_no_kind_of_event_crowds_out_another(site):
    found = api(site[0], "events", point=NAME)
    assert found["counts"] == {"dip": 1, "limit": 500}
    assert [record["kind"] for record in found["records"]] == ["limit"] * 3 + ["dip"]


def test_the_csv_of_a_period_downloads_and_an_empty_report_says_why(site):
    period = {"point": NAME, "since": "2026-01-05", "until": "2026-01-05T00:30"}
    response = fetch(site[0], "/api/csv", **period)
    rows = csv.DictReader(response.body.decode().splitlines())
    assert [row["pst"] for row in rows] == ["0.01", "0.02", "0.03"]
    assert "north--odd_b_-2026-01-05" in response.headers["Content-Disposition"]
    assert "nothing to report" in api(site[0], "report", 400, point="idle")["error"]


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("trend", {}, "Bad point"),
        ("trend", {"point": "kiln"}, "no point 'kiln'"),
        ("trend", {"point": "idle", "steps": 10**6}, "Bad steps"),
        ("trend", {"point": "idle", "since": "2020-01-01"}, "400 days"),
        ("trend", {"point": "idle", "until": "0001-01-02"}, "1970 to 2199"),
        ("csv", {"point": "idle", "since": "9999-12-31T23:59:59Z"}, "1970 to 2199"),
        ("events", {"point": "idle", "since": "Monday"}, "is not a time"),
        ("history", {"point": "idle", "sinse": "2026-01-05"}, "Bad sinse"),
        ("csv", {"point": "idle", "topics": "live"}, "Choose from"),
    ],
)
def test_a_bad_request_is_told_its_cause(site, name, parameters, cause):
    assert cause in api(site[0], name, 400, **parameters)["error"]


@pytest.mark.parametrize(
    ("path", "options", "status"),
    [
        ("/", {"headers": {"Host": "localhost:1"}}, 200),
        ("/", {"headers": {"Host": "BAY3.example."}}, 200),
        ("/", {"headers": {"Host": "[::1]:8556", "Sec-Fetch-Site": "cross-site"}}, 200),
        ("/", {"headers": {"Host": "other.example"}}, 400),
        ("/", {"headers": {"Host": "localhost.other.example"}}, 400),
        ("/api/site", {"headers": {"Sec-Fetch-Site": "cross-site"}}, 403),
        ("/api/site", {"method": "POST"}, 405),
        ("/api/site", {"headers": {"Content-Length": "5"}}, 413),
        ("/api/site", {"x": "x" * 3000}, 414),
        ("/api/site", {"headers": {"Cookie": "x" * 20_000}}, 431),
        ("/api/history", {"point": "idle", "until": "9999-12-31T23:59:59Z"}, 200),
        ("/../app.py", {}, 404),
        ("/api/nothing", {}, 404),
    ],
)
def test_every_answer_has_the_policy_and_only_ours_are_served(site, path, options, status):
    response = fetch(site[0], path, **options)
    assert response.status == status
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_with_tls_and_a_password_nothing_is_served_without_both(tmp_path):
    request = (
        "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=x"
    )
    more = "-addext subjectAltName=IP:127.0.0.1 -keyout web.key -out web.pem"
    subprocess.run(f"{request} {more}".split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "password").write_text("größer als zwölf\n", encoding="utf-8")
    keys = 'password_file = "password"\ntls = { cert_file = "web.pem", key_file = "web.key" }'
    context = ssl.create_default_context(cafile=tmp_path / "web.pem")

    def asking(password, path="/api/site"):
        token = base64.b64encode(f"anyone:{password}".encode()).decode()
        connection = http.client.HTTPSConnection(web.address, context=context, timeout=20)
        headers = {"Authorization": f"Basic {token}"} if password else {}
        return fetch(web.address, path, headers, connection=connection)

    with gateway("web", site_config(tmp_path, [point()], f"[web]\n{keys}")) as web:
        assert [asking(None, path).status for path in ("/", "/main.js", "/api/latest")] == [401] * 3
        assert "service is down" in json.loads(asking("größer als zwölf").body)["problems"][0]
        with pytest.raises((http.client.HTTPException, ConnectionError)):
            fetch(web.address, "/")
        assert asking("größer als zwölf", "/api/events?point=furnace1").status == 503
        with ExitStack() as stack:
            connect = partial(socket.create_connection, ("127.0.0.1", web.port), 20)
            silent = [stack.enter_context(connect()) for _ in range(MAX_CONNECTIONS + 1)]
            assert select.select(silent, [], [], 20)[0][0].recv(1) == b""
        eventually(lambda: len(psutil.Process(web.pid).net_connections()) < 10)
        # The count starts again each minute, perhaps in the middle of these.
        assert {asking("wrong").status for _ in range(2 * WRONG_A_MINUTE + 1)} == {401, 429}


def test_a_request_that_never_ends_holds_up_nobody_and_is_dropped(site):
    host, _, port = site[0].partition(":")
    with socket.create_connection((host, int(port)), timeout=30) as stalled:
        stalled.sendall(b"GET / HTTP/1.1\r\nHost: local")
        assert api(site[0], "site")["site"] == "north"
        assert stalled.recv(1) == b""
