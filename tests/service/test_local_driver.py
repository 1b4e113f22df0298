"""The route with no server: the real nidaqmx, on a stand-in for the driver's library."""

import ctypes.util
import os
import shutil
import subprocess

import pytest

from tests.support.docs import ROOT
from tests.support.service import Service, flickerd, point, write_config

COMPILER = shutil.which("cc") or shutil.which("gcc")
pytestmark = [
    pytest.mark.skipif(not COMPILER, reason="needs a C compiler"),
    pytest.mark.skipif(bool(ctypes.util.find_library("nidaqmx")), reason="NI-DAQmx is here"),
]


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    """The environment in which nidaqmx finds the stand-in."""
    folder, name = tmp_path_factory.mktemp("driver"), "libnidaqmx.so"
    source = ROOT / "tests/support/nidaqmx.c"
    options = ["-O1", "-shared", "-fPIC", f"-Wl,-soname,{name}", "-o", folder / name]
    subprocess.run([COMPILER, *options, source, "-lm"], check=True)
    return {"LD_LIBRARY_PATH": str(folder)}


def test_the_wiring_is_checked(tmp_path, driver):
    call = flickerd("check", "--card", "--config", write_config(tmp_path, {"Dev1": None}))
    done = subprocess.run(call, env=os.environ | driver, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "60.00 Hz, sampled at 1920.0123 Hz" in done.stdout
    assert f"{2 * 400 / 2**0.5:.1f} A" in done.stdout


@pytest.mark.parametrize(("code", "kind"), [(-50152, "card_error"), (0, "restart")])
def test_the_service_measures_on_after_an_error_or_an_abort(tmp_path, driver, code, kind):
    path = write_config(tmp_path, {"Dev1": None}, [point(v1=None, i=None)])
    fault = {"STAND_IN_FAULT": f"{code} {200 * 1920} {tmp_path / 'struck'}"}
    with Service(path, environment=driver | fault) as service:
        hit, after = (service.wait_for("flicker", seq=seq) for seq in (1, 2))
        event = service.wait_for("event", kind=kind)
    assert (hit["flags"], after["flags"]) == (["gap"], [])
    assert after["pst"] < 0.02
    assert ("IOMMU" if code else "signal 6") in event["message"]
