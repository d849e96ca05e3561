"""Budgets and Ctrl-C end a run at its last finished level. How promptly is measured in the benchmarks."""

import gc
import signal
import threading
import weakref

import numpy as np
import pytest
from support import SAMPLERS, SMC, normal_mean, run

from reabc_nb import ABCWarning, Tuning
from reabc_nb.smc._tolerance import FallingTolerance

ENDLESS = Tuning(inner_moves=10**12, theta_moves=10**12)  # a level that never ends, so it must be left midway
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS)


@every_sampler
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_max_simulations(sampler, share):
    whole = run(sampler, normal_mean(), tolerance=0.7)
    budget = int(share * whole.n_simulations)
    with pytest.warns(ABCWarning):
        fit = run(sampler, normal_mean(), tolerance=0.7, max_simulations=budget)
    assert fit.stop_reason == "max_simulations" and 0.9 * budget <= fit.n_simulations <= 1.1 * budget
    assert "max_simulations" in fit.warnings[0]
    assert fit.history.tobytes() == whole.history[: len(fit.history)].tobytes()
    assert fit.tolerance == fit.history["tolerance"][-1]
    if sampler in SMC:
        assert fit.mean() == fit.history["mean"][-1]


@every_sampler
def test_max_seconds_in_the_middle_of_a_level(sampler):
    with pytest.warns(ABCWarning) as caught:
        fit = run(sampler, normal_mean(), tolerance=0.7, tuning=ENDLESS, max_seconds=0.3)
    assert fit.stop_reason == "max_seconds" and "max_seconds" in str(caught[0].message)
    assert fit.weights.sum() == pytest.approx(1)


@every_sampler
def test_ctrl_c_in_the_middle_of_a_level(sampler, monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives Ctrl-C")
    step, timer = FallingTolerance.step, threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])

    def interrupt_soon(model):
        if not model.rows:
            timer.start()
        step(model)

    monkeypatch.setattr(FallingTolerance, "step", interrupt_soon)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    with pytest.warns(ABCWarning) as caught:
        fit = run(sampler, normal_mean(), tolerance=0.7, tuning=ENDLESS)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert fit.stop_reason == "interrupted" and "interrupted" in str(caught[0].message)
    assert np.isfinite(fit.mean()).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SMC)
def test_earlier_levels_are_let_go(sampler, monkeypatch):
    step, seen = FallingTolerance.step, []

    def watch(model):
        level, population = model.level, model.population
        seen.append([weakref.ref(array) for array in (level.theta, level.weights, population.particles.distances)])
        if len(seen) % 10 == 0:
            gc.collect()
            assert len({id(ref()) for refs in seen for ref in refs if ref() is not None}) <= 4
        step(model)

    monkeypatch.setattr(FallingTolerance, "step", watch)
    run(sampler, normal_mean(), tolerance=np.geomspace(5, 0.5, 21))
    assert len(seen) == 21
