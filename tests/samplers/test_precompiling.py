"""The helper that compiles ahead, in processes of their own. None of the scripts has a main guard."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest

from reabc_nb.compiler._helper import can_have_a_helper
from reabc_nb.inputs._checks import available_cores

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not can_have_a_helper() or available_cores() < 2, reason="no helper here"),
]

FIRST_MISS = """
import sys, time, psutil, reabc_nb
from reabc_nb.numerics._random import branch
assert not psutil.Process().children()
branch(1, 2)
while not (helpers := psutil.Process().children()):
    time.sleep(0.02)
print(helpers[0].pid, flush=True)
sys.stdin.read()
"""


@contextmanager
def python(script, tmp_path, **environment):
    (path := tmp_path / "script.py").write_text(script)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, path], env=os.environ | environment, **pipes) as process:
        yield process


def ends(helper):
    """Whether it ends within a minute. An orphan may stay as a zombie, where nobody reaps it."""
    for _ in range(600):
        try:
            if helper.status() == psutil.STATUS_ZOMBIE:
                return True
            helper.wait(0.1)
        except psutil.NoSuchProcess:
            return True
        except psutil.TimeoutExpired:
            pass
    return False


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGKILL], ids=["exit", "Ctrl-C", "killed"])
def test_the_helper_leaves_with_its_parent(ending, tmp_path):
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + FIRST_MISS
    with python(script, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) as parent:
        helper = psutil.Process(int(parent.stdout.readline()))
        if ending:
            parent.send_signal(ending)
    assert ends(helper)
    assert not list((tmp_path / "cache").rglob("*run_filter*.nbi"))  # so it did not end by finishing


def test_the_helper_compiles_for_the_types_that_fits_use(tmp_path):
    script = """
from scipy import stats
from reabc_nb import Model, smc2
from reabc_nb.samplers import _precompiling, _walk
from reabc_nb.graph._machine import execute
kernels = [execute, _walk._thresholds, *(x for x in vars(_precompiling).values() if hasattr(x, "py_func"))]
_precompiling.compile_common_kernels()
assert all(len(kernel.signatures) == 1 for kernel in kernels)
model = Model.from_simulator(lambda mu, rng: rng.normal(rng.logistic(mu)), prior={"mu": stats.norm()}, observed=0)
smc2(model, tolerance=0.1, seed=1, progress=False)
model.log_likelihood([0.0], seed=1)
assert all(len(kernel.signatures) == 1 for kernel in kernels)
"""
    with python(script, tmp_path) as process:
        assert process.wait() == 0
