import http.client
import json
import re
import shutil
import socket
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from flickerd.errors import InputError
from flickerd.records import Impedance
from flickerd.service.publish import metrics
from flickerd.service.publish.outputs import Outputs
from tests.support.docs import ROOT
from tests.support.outputs import Station, event, flicker, outputs_config, status, unused_address

ALERTS = ROOT / "config/alerts.yml"
NAME = 'furnace "1"'


def scrape(address):
    connection = http.client.HTTPConnection(address, timeout=20)
    try:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    finally:
        connection.close()
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return lambda metric, **labels: [
        s.value
        for s in samples
        if s.name == f"flickerd_{metric}" and labels.items() <= s.labels.items()
    ]


def test_a_scrape_gives_the_newest_status_results_and_limits(tmp_path):
    address = unused_address()

    def config(preset):
        point = {"name": NAME, "limits": {"preset": preset}}
        return outputs_config(tmp_path, point=point, metrics={"bind": address})

    z = Impedance(method="fixed", state="fixed", r_ohm=1.3, x_ohm=5.3)
    with Station(config("hv")) as station:
        assert scrape(address)("events_total", kind="dip") == [0]
        station.send(
            flicker(0, NAME, dfl=0.5),
            flicker(1, NAME, pst=2.0, flags=["dip"], thevenin=z),
            event(point=NAME, count=3),
            status("degraded", NAME, counters={"store_backlog": 2}),
        )
        station.call(lambda outputs: outputs.reconfigure(config("mv")))
        values = scrape(address)
    assert values("short_term", site="north", point=NAME, quantity="pst") == [2]
    assert values("short_term", quantity="dfl") == []
    assert values("short_term_flagged") == values("state", state="degraded") == [1]
    assert values("state", state="measuring") == [0]
    assert values("thevenin_ohms") == [1.3, 5.3]
    assert values("events_total", kind="dip") == [3]
    assert values("status_counter", name="store_backlog") == [2]
    assert values("short_term_limit") == [0.9]


def test_the_bounds_are_given_and_the_allocation_follows_the_reference(tmp_path):
    address = unused_address()
    point = {"limits": {"emission_pst": 0.4}, "thevenin": {"reference_ohm": [1, 4]}}
    point |= {"i": {"channel": "Dev1/ai2", "scale": 400}}
    levels = {"emission_low": 0.3, "emission_high": 0.7, "emission_reference": 0.45}
    with Station(outputs_config(tmp_path, point=point, metrics={"bind": address})) as station:
        station.send(flicker(phase="ab", emission=0.5, **levels))
        station.call(lambda outputs: None)
        values = scrape(address)
    for quantity, level in levels.items():
        assert values("short_term", phase="ab", quantity=quantity) == [level]
    assert values("short_term_limit", quantity="emission_reference") == [0.4]
    assert values("short_term_limit", quantity="emission") == []


def test_a_metrics_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = outputs_config(tmp_path, metrics={"bind": f"127.0.0.1:{taken.getsockname()[1]}"})
        with pytest.raises(InputError, match=r"metrics.bind.*already in use"):
            Outputs(config)


def test_the_alerts_and_the_manual_name_the_real_metrics():
    real = {f"flickerd_{name}" for name in metrics.HELP}
    assert set(re.findall(r"flickerd_\w+", ALERTS.read_text())) <= real
    assert set(re.findall(r"flickerd_\w+", (ROOT / "docs/operation.md").read_text())) == real


@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
def test_the_limit_alert_fires_only_for_an_unflagged_excess(tmp_path):
    site = 'site="north",point="p"'
    series = {f'flickerd_long_term_limit{{{site},quantity="pst"}}': 0.6}
    for phase, plt, flagged in (("a", 0.7, 0), ("b", 0.7, 1), ("c", 0.5, 0)):
        series[f'flickerd_long_term{{{site},phase="{phase}",quantity="pst"}}'] = plt
        series[f'flickerd_long_term_flagged{{{site},phase="{phase}"}}'] = flagged
    test = {
        "input_series": [{"series": k, "values": f"{v}x3"} for k, v in series.items()],
        "promql_expr_test": [
            {
                "expr": "count by (phase) (ALERTS)",
                "eval_time": "2m",
                "exp_samples": [{"labels": '{phase="a"}', "value": 1}],
            }
        ],
    }
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [test]}))
    result = subprocess.run(
        ["promtool", "test", "rules", tmp_path / "test.yml"], capture_output=True
    )
    assert result.returncode == 0, result
