"""A slow plain-Python simulator runs in other processes, with the same result."""

import linecache
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import PRIOR, SAMPLERS, SMC, Y, assert_same, run

from reabc_nb import ABCWarning, Model, Tuning, infer, rare_event_smc
from reabc_nb.running._processes import ProcessPool
from reabc_nb.running._run import Run


def slow(theta, u, driver=0):
    time.sleep(1e-4)
    if driver not in (0, os.getpid()) and 1.3 < theta[0] < 1.4:
        raise ArithmeticError("no solution")
    return theta[0] + u


def build(simulate, **options):
    return Model(simulate, prior=PRIOR, observed=Y, latent=3, **options)


def uses_processes(model):
    with Run("test", model, workers=2, progress=False) as pool:
        return isinstance(pool, ProcessPool)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_same_bits_as_one_core(sampler):
    model, sizes = build(slow), {"n_theta": 100} if sampler in SMC else {"n_steps": 40}
    sizes |= {"n_u": 2} if sampler in ("smc2", "re_abc_mcmc") else {}
    one, two = (run(sampler, model, tolerance=4, workers=n, **sizes) for n in (1, 2))
    assert_same(one, two)
    assert uses_processes(model) and one.n_simulations == two.n_simulations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This may not be the true posterior")  # so few simulations may not pass
def test_rounds_of_abc_give_the_same_bits():
    def average(mu, rng):
        time.sleep(1e-4)
        return rng.normal(mu, 1, 2)

    model = Model.from_simulator(average, prior=PRIOR, observed=Y[:2], trace=False)
    one, two = (infer(model, max_simulations=4000, seed=1, workers=n, progress=False) for n in (1, 2))
    assert_same(one, two)
    assert uses_processes(model) and one.n_simulations == two.n_simulations


def test_one_likelihood():
    one, two = (rare_event_smc(build(slow), [1.0], tolerance=1, n_u=30, repeats=2, seed=1, workers=n) for n in (1, 2))
    assert one.log_likelihood == two.log_likelihood


def test_budgets_and_errors():
    with pytest.warns(ABCWarning, match="max_simulations"):
        assert run("abc_smc", build(slow), tolerance=0.1, workers=2, max_simulations=3000).n_simulations <= 3300
    with pytest.raises(RuntimeError, match="no solution.*mu=1.3"):
        run("abc_smc", build(slow, args={"driver": os.getpid()}), tolerance=1, workers=2)


def test_a_simulator_that_keeps_a_log_stays_here():
    log = []
    with pytest.warns(ABCWarning, match="runs on one core.*changes something outside itself"):
        assert not uses_processes(build(lambda theta, u: log.append(theta) or slow(theta, u)))


@pytest.mark.slow
def test_a_child_process_that_used_them_can_exit():
    script = """
import multiprocessing
from running.test_processes import build, slow, uses_processes
child = multiprocessing.get_context("fork").Process(target=lambda: exit(not uses_processes(build(slow))))
child.start()
child.join()
exit(child.exitcode)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True, timeout=300)


@pytest.mark.filterwarnings("ignore::reabc_nb.ABCWarning")
@pytest.mark.parametrize(("sampler", "sizes"), [("joint_smc", {}), ("smc2", {"n_u": 2})])
@pytest.mark.slow
def test_a_softened_run(sampler, sizes):
    model, tuning = Model(slow, prior=PRIOR, observed=[1.0] * 8, latent=8), Tuning(soften=True)
    one, two = (run(sampler, model, tolerance=4, n_theta=30, tuning=tuning, workers=n, **sizes) for n in (1, 2))
    assert_same(one, two)
    assert uses_processes(model) and len(set(one.weights)) > 2  # the uniform kernel's own would be equal


def test_a_simulator_that_is_run_afresh_keeps_its_source_there():
    """Its branch on a draw can be staged only from its text, which is in no file."""
    text = """def simulator(mu, rng):
    centre = float(repr(float(mu)))  # by way of text, which no graph can hold
    return [rng.normal(centre) if rng.random() < 0.5 else rng.normal(centre, 2) for _ in range(3)]"""
    linecache.cache["a cell"] = (0, None, text.splitlines(True), "a cell")
    exec(compile(text, "a cell", "exec"), scope := {"__name__": "__main__"})
    options = {"prior": PRIOR, "observed": Y, "seed": 1, "progress": False, "max_simulations": 2000}
    one, two = (infer(scope["simulator"], workers=n, **options) for n in (1, 2))
    assert_same(one, two)
    assert "run afresh" in two.summary() and uses_processes(two._workload)
