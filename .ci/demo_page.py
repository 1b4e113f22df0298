"""Runs the installed demo for one interval, and asks its `flickerd web` for the page."""

import re
import subprocess
import sys
import time
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

fetch = build_opener(ProxyHandler({})).open
command = [sys.executable, "-m", "hwsim", "demo", "--intervals", "1"]
with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as demo:
    page = next(found[0] for line in demo.stderr if (found := re.search(r"http://\S+/", line)))
    while True:
        try:
            answers = [fetch(page + path).read() for path in ("", "main.js", "api/latest")]
            break
        except URLError:
            if demo.poll() is not None:
                raise
            time.sleep(0.1)
    sys.stderr.writelines(demo.stderr)
assert all(answers)
sys.exit(demo.returncode)
