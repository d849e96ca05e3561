"""A fit leaves the user's process as it was, and can be stopped in any phase."""

import gc
import itertools
import os
import random
import signal
import threading
import time
import warnings

import numpy as np
import pytest
from scipy import special, stats
from support import PRIOR, Y, assert_same, run

from reabc_nb import ABCWarning, Model, Tuning, abc_smc, infer, smc2
from reabc_nb.compiler import _watching
from reabc_nb.core._model import program_of
from reabc_nb.running._pool import Pool, Stop
from reabc_nb.running._processes import ProcessPool
from reabc_nb.tools import posterior_predictive

QUIET = {"seed": 1, "progress": False}
GROWTH = {"growth": stats.uniform(-1, 2)}


def uncompiled(simulator, **options):
    return Model.from_simulator(simulator, **{"prior": PRIOR, "observed": Y} | options)


class Noise:
    def draw(self):
        return np.random.normal(size=3) + random.gauss(0, 1)


@pytest.mark.slow
def test_the_global_streams_are_left_as_they_were():
    np.random.seed(5), random.seed(5)
    expected = np.random.randn(3).tolist(), random.random()
    np.random.seed(5), random.seed(5)
    first = np.random.randn()  # which leaves a second normal waiting
    model = uncompiled(lambda mu: mu + Noise().draw())
    model.describe()
    posterior_predictive(model, abc_smc(model, tolerance=3, n_theta=50, workers=1, **QUIET), 5)
    assert ([first, *np.random.randn(2)], random.random()) == expected


def test_what_a_simulator_keeps_outlives_the_run(plain):
    kept, before = [], stats.norm.random_state

    def keeping(theta, rng):
        stats.norm.random_state = rng
        kept.append((theta, theta[0], lambda: [rng.normal() + 1 for _ in range(2)]))
        return stats.norm.rvs(theta[0], size=3)

    try:
        abc_smc(Model.from_simulator(keeping, prior=PRIOR, observed=Y), tolerance=3, n_theta=50, **QUIET)
        gc.collect()
        assert stats.kstest(stats.norm.rvs(size=500), "norm").pvalue > 1e-9
    finally:
        stats.norm.random_state = before
    assert all(theta[0] == value for theta, value, _ in kept) and len(set(kept[-1][2]())) == 2


def doubling_time(growth, rng):
    size, steps = 1.0, 0
    while size < 2:
        size, steps = size * (1 + growth), steps + 1
    return rng.normal(steps, 1.0)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_watching, "ENDLESS_TURNS", 100_000)
    monkeypatch.setattr(_watching, "ENDLESS_SECONDS", 0.1)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("prior", [GROWTH, {"growth": stats.norm(0.35, 0.1)}], ids=["in the probe", "in the run"])
def test_a_loop_that_never_draws_is_an_error_that_names_theta(prior, compiled, impatient, request):
    compiled or request.getfixturevalue("plain")
    with pytest.raises(RuntimeError, match=r"loop without end, at line \d+, with theta: growth=-"):
        abc_smc(Model.from_simulator(doubling_time, prior=prior, observed=5.0), n_theta=50_000, **QUIET)


def test_the_budget_ends_such_a_loop(monkeypatch):
    monkeypatch.setattr(_watching, "ENDLESS_SECONDS", np.inf)
    with pytest.raises(RuntimeError, match="loop without end.*growth=-"):
        infer(doubling_time, prior=GROWTH, observed=5.0, max_seconds=1, **QUIET)


def test_ctrl_c_ends_it_too_and_leaves_no_thread_behind(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives Ctrl-C")
    threads = []
    monkeypatch.setattr(_watching, "ENDLESS_SECONDS", np.inf)

    def looping(growth, rng):
        if not threads:
            threads.append(threading.current_thread())
            signal.raise_signal(signal.SIGINT)
        return doubling_time(-0.5, rng)

    monkeypatch.setattr("reabc_nb.compiler._calling.DEBUGGING", True)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    with pytest.raises(KeyboardInterrupt, match="while checking"):
        Model.from_simulator(looping, prior=GROWTH, observed=5.0)
    signal.signal(signal.SIGINT, previous)
    threads[0].join(60)
    assert not threads[0].is_alive()


@pytest.mark.parametrize("condition", [True, False])
@pytest.mark.parametrize("pause", [0.1, 1.5])
def test_the_budget_covers_the_set_up(pause, condition, plain):
    """Calls are counted, and not timed: each takes at least its pause."""
    calls = []

    def slow(mu, rng):
        calls.append(time.sleep(pause + 0 * special.j0(mu)))  # no symbol can stand for mu here
        return rng.normal(mu, 1, 3)

    with pytest.warns(ABCWarning, match="draws from the prior.*max_seconds"):
        fit = infer(slow, prior=PRIOR, observed=Y, max_seconds=2, workers=1, condition=condition, **QUIET)
    assert fit.stop_reason == "max_seconds" and len(calls) * pause <= 2.6 and fit.seconds >= (len(calls) - 1) * pause
    assert "max_seconds" in fit.summary()


def test_a_tuning_that_infer_does_not_read_is_named():
    with pytest.warns(ABCWarning, match="ignored cess"):
        infer(Model(lambda mu, u: mu + u, prior=PRIOR, observed=Y, latent=3), tuning=Tuning(cess=0.5), **QUIET)


def napping(mu, rng):
    try:  # which keeps it from being staged
        time.sleep(2e-4)
    except OSError:
        pass
    return rng.normal(mu, 1, 3)


@pytest.mark.parametrize("sampler", ["smc2", "joint_smc"])
@pytest.mark.slow
def test_a_traced_plain_simulator_runs_in_other_processes(sampler):
    model, sizes = uncompiled(napping), {"n_theta": 30} | ({"n_u": 4} if sampler == "smc2" else {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few particles")
        assert_same(
            *(run(sampler, model, tolerance=3, workers=n, **sizes) for n in (1, 2))
        )  # it would warn of one core


def test_a_model_still_verifies_after_its_outputs_are_scaled(plain):
    def summary(x):
        return np.array([1000 * x.mean(), x.std()])

    model = Model.from_simulator(
        lambda mu, rng: rng.normal(mu, 1, 3), prior=PRIOR, observed=Y, summary=summary, scale="auto"
    )
    with pytest.warns(ABCWarning, match="max_simulations"):
        fit = infer(model, max_simulations=500, **QUIET)
    assert fit.scale is not None
    program_of(model).reparameterised().verify()


def growing(mu, rng):
    """Once it has been running for a second in another process, it takes 350 MB there."""
    home = vars(os).setdefault("reabc_nb_test", {"start": time.monotonic()})
    if os.getpid() != int(os.environ["DRIVER"]) and time.monotonic() > home["start"] + 1:
        home.setdefault("ballast", None) is None and dict.update(home, ballast=np.ones(44_000_000))
    return napping(mu, rng)


def dying(mu, rng):
    if os.getpid() != int(os.environ["DRIVER"]) and mu > 3:
        os._exit(1)
    return napping(mu, rng)


@pytest.fixture
def new_processes(monkeypatch):
    from reabc_nb.running import _processes

    _processes._end_idle()
    monkeypatch.setenv("DRIVER", str(os.getpid()))
    monkeypatch.setattr(_processes, "has_side_effects", lambda function: False)
    yield
    _processes._end_idle()


@pytest.mark.slow
def test_a_worker_that_loky_replaces_goes_on(new_processes):
    options = {"tolerance": 1.5, "n_theta": 100, "n_u": 8, **QUIET}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # loky's own, of the worker that stopped
        assert_same(smc2(uncompiled(growing), workers=2, **options), smc2(uncompiled(napping), workers=1, **options))


def test_a_worker_that_dies_is_an_error_that_names_theta(new_processes):
    with pytest.raises(RuntimeError, match=r"worker process died.*mu=[3-9]\."):
        abc_smc(uncompiled(dying), tolerance=2, workers=2, **QUIET)


@pytest.mark.slow
def test_the_death_of_a_replacement_is_noticed(new_processes):
    def grow(worker):
        time.sleep(1.5)
        os.ballast = np.ones(44_000_000)

    with ProcessPool(program_of(uncompiled(napping)), 1, 120, None) as pool:
        pool.map(grow, [()])
        time.sleep(3)  # for the old process to end
        with pytest.raises(RuntimeError, match="worker process died"):
            pool.map(lambda worker: os._exit(1), [()])


def test_a_simulation_that_never_ends_does_not_outlive_its_run():
    stuck = []

    def stalls(worker):
        stuck.append(threading.current_thread())
        return sum(k for k in itertools.count())

    with pytest.raises(Stop), Pool(program_of(uncompiled(lambda mu: mu + Noise().draw())), 1, 0.3) as pool:
        pool.map(stalls, [()])
    stuck[0].join(60)
    assert not stuck[0].is_alive()


def test_a_warning_from_infer_points_at_the_users_line():
    with pytest.warns(ABCWarning) as caught:
        infer(lambda mu, rng: rng.normal(mu, 1, 3), prior=PRIOR, observed=Y, max_simulations=50, **QUIET)
    assert {x.filename for x in caught if x.category is ABCWarning} == {__file__}
