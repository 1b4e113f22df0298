"""Runs a test again in namespaces of its own, where it may mount a disk or add an address."""

import functools
import os
import subprocess
import sys

import pytest

from tests.support.docs import ROOT

_INSIDE = "FLICKERD_TEST_ISOLATED"
_UNSHARE = ["unshare", "--map-root-user", "--mount", "--net"]


def isolated(*setup):
    """`setup` is shell commands, run in the test's `tmp_path`. The test is skipped if one fails."""

    def decorate(test):
        @functools.wraps(test)
        def run(tmp_path, **fixtures):
            if os.environ.get(_INSIDE):
                subprocess.run(" && ".join(setup), shell=True, cwd=tmp_path, check=True)
                return test(tmp_path, **fixtures)
            trial = f"{' '.join(_UNSHARE)} sh -c '{' && '.join(setup)}'"
            if subprocess.run(trial, shell=True, cwd=tmp_path, capture_output=True).returncode:
                pytest.skip(f"this system does not allow: {trial}")
            name = f"{test.__code__.co_filename}::{test.__name__}"
            command = [sys.executable, "-m", "pytest", name, f"--basetemp={tmp_path / 'inside'}"]
            done = subprocess.run(
                _UNSHARE + command,
                cwd=ROOT,
                env=os.environ | {_INSIDE: "1"},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stdout + done.stderr
            return None

        return run

    return decorate
