"""What the benchmarks of speed share."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping


def module(name, *words):
    """The command line of a Python module."""
    return [sys.executable, "-m", name, *map(str, words)]


def run(name, *words, **options):
    return subprocess.run(module(name, *words), check=True, capture_output=True, **options).stdout


def cpu_s() -> float:
    """Of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def in_turns(jobs: Mapping[str, Callable[[], object]], repeats: int, clock=cpu_s):
    """Each job's median time. Taking turns spreads the machine's moods over them all."""

    def timed(job):
        before = clock()
        job()
        return clock() - before

    rounds = [{name: timed(job) for name, job in jobs.items()} for _ in range(repeats)]
    return {name: statistics.median(each[name] for each in rounds) for name in jobs}
