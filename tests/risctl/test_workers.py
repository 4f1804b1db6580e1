"""Forked workers, in a process of their own: the tests' process may have threads, and then does not fork."""

import os
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = f"import os, sys, time; sys.path.insert(0, {str(ROOT)!r}); from risctl.studies.engine import *\n"


def test_results_keep_their_order_and_an_error_keeps_its_hint():
    code = """
def task(number):
    if number < 0:
        raise InputError("no such task", "give another")
    time.sleep(0.05 * (number == 0))
    return number, os.getpid()

numbers, workers = zip(*run_tasks(task, {str(n): (n,) for n in range(6)}, jobs=2))
assert numbers == tuple(range(6)) and os.getpid() not in workers and can_fork()
try:
    run_tasks(task, {"good": (1,), "bad": (-1,)}, jobs=2)
except InputError as error:
    print(error.hint)
"""
    assert subprocess.check_output([sys.executable, "-c", START + code], text=True, timeout=60) == "give another\n"


@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9"])
def test_workers_end_with_their_parent(how):
    code = "run_quick([lambda: (os.write(1, b'.'), time.sleep(600))] * 4, 2)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", START + code], start_new_session=True, **pipes) as parent:
        assert parent.stdout.read(2) == b".."
        os.killpg(parent.pid, signal.SIGINT) if how == "Ctrl-C" else parent.kill()
        _, errors = parent.communicate(timeout=30)  # the pipes close only once every worker has ended
    assert b"ForkProcess" not in errors
