"""Fits on a real cluster of processes equal local ones, even if a worker is killed."""

import os
import signal
import threading

import numpy as np
import pytest
import support
from dask.distributed import Client, LocalCluster
from scipy import optimize
from support import PRIOR, SMC, Y, assert_same, normal_mean, run, slow

from reabc_nb import ABCWarning, Model, Tuning, infer
from reabc_nb.core._model import program_of
from reabc_nb.graph._graph import Unstageable
from reabc_nb.running import _cluster
from reabc_nb.running._pool import Pool
from reabc_nb.smc._tolerance import FallingTolerance


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def notebook_model():
    """A model whose functions no worker could import."""
    scope = {"__name__": "__main__", "GAIN": 1.0}
    exec("def noise(u): return GAIN * u\ndef simulate(theta, u): return theta[0] + noise(u)", scope)
    return Model(scope["simulate"], prior=PRIOR, observed=Y, latent=3)


@pytest.mark.parametrize("sampler", SMC)
def test_a_notebook_model_gives_the_local_bits(sampler, client):
    model = notebook_model()
    remote, local = (run(sampler, model, tolerance=0.7, client=where) for where in (client, None))
    assert_same(remote, local)
    assert remote.n_simulations == local.n_simulations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This may not be the true posterior")
def test_lists_of_random_length_give_the_local_bits(client, plain):
    def events(mu, rng):
        return rng.normal(mu, 1, rng.poisson(5))

    options = {"prior": PRIOR, "observed": Y, "max_simulations": 500, "seed": 1, "progress": False}
    assert_same(*(infer(events, client=where, **options) for where in (client, None)))


def test_an_error_that_is_no_exception_comes_back_from_a_worker(client):
    def refuse(worker):
        raise Unstageable("a loop seems not to end")

    with _cluster.ClusterPool(program_of(normal_mean()), client, None, None) as pool:
        with pytest.raises(Unstageable, match="seems not to end"):
            pool.map(refuse, [()])
        assert pool.map(lambda worker: 1, [(), ()]) == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["smc2", "joint_smc"])
def test_a_softened_run_gives_the_local_bits(sampler, client):
    model = Model(lambda theta, u: theta[0] + u, prior=PRIOR, observed=np.linspace(-1, 2, 8), latent=8)
    options = {"tolerance": 2, "tuning": Tuning(soften=True)}
    remote, local = (run(sampler, model, client=where, **options) for where in (client, None))
    assert np.ptp(local.weights) > 0
    assert_same(remote, local)


@pytest.mark.parametrize(
    "route", [{}, slow({"condition": False, "max_simulations": 4000})], ids=["conditioning", "abc"]
)
def test_infer_gives_the_local_bits(route, client):
    model = Model.from_simulator(
        lambda theta, rng: {"x": rng.normal(theta["mu"], 1, 3)}, prior=PRIOR, observed={"x": Y}
    )
    assert_same(*(infer(model, seed=1, progress=False, client=where, **route) for where in (client, None)))


@pytest.mark.parametrize("unread", [False, True], ids=["a filter", "an unread call"])
def test_the_other_conditioned_routes_give_the_local_bits(unread, client):
    def simulator(mu, rng):
        return rng.normal(optimize.brentq(lambda x: x - mu, -999, 999) if unread else rng.logistic(mu), 1, 3)

    options = {"prior": PRIOR, "observed": Y, "seed": 1, "progress": False, "workers": 1}
    assert_same(*(infer(simulator, client=where, **options) for where in (client, None)))


@pytest.mark.parametrize("sampler", ["smc2", "joint_smc"])
def test_a_traced_simulator_in_plain_python_gives_the_local_bits(sampler, client, plain):
    model = Model.from_simulator(lambda theta, rng: rng.normal(theta["mu"], 1, 3), prior=PRIOR, observed=Y)
    options = {"tolerance": 3, "n_theta": 100} | ({"n_u": 4} if sampler == "smc2" else {})
    assert_same(*(run(sampler, model, client=where, **options) for where in (client, None)))


@pytest.mark.slow
def test_a_module_changed_since_its_import_is_changed_on_the_workers_too(client, monkeypatch, plain):
    def imports_for_itself(theta, u):
        import support

        return theta[0] + support.Y[0] * u

    monkeypatch.setattr(support, "Y", 3 * Y)
    options = {"prior": PRIOR, "observed": Y, "latent": 3}
    model = Model(lambda theta, u: theta[0] + support.Y[0] * u, **options)
    assert_same(*(run("abc_smc", model, tolerance=5, client=where) for where in (client, None)))
    with pytest.raises(RuntimeError, match="differs in this process.*args="):
        run("abc_smc", Model(imports_for_itself, **options), tolerance=5, client=client)


@pytest.mark.slow
def test_an_endless_simulation_does_not_hold_up_the_next_run(client, plain):
    def stuck(theta, u):
        if 1.3 < theta[0] < 1.35:
            threading.Event().wait(3600 * (os.getpid() != driver))
        return theta[0] + u

    driver = os.getpid()
    with pytest.warns(ABCWarning, match="max_seconds"):
        run("abc_smc", Model(stuck, prior=PRIOR, observed=Y, latent=3), tolerance=1, max_seconds=1, client=client)
    assert run("smc2", normal_mean(), tolerance=2, client=client, max_seconds=120).stop_reason == "tolerance"


def test_a_plain_python_model(client):
    model = Model(
        lambda theta, u: np.array((theta[0] + u).tolist(), dtype=object).astype(float),
        prior=PRIOR,
        observed=Y,
        latent=3,
    )
    assert_same(*(run("smc2", model, tolerance=2, n_u=4, client=where) for where in (client, None)))


def test_the_clouds_stay_on_the_workers_until_the_run_ends(client, monkeypatch):
    def held():
        return sum(
            len(shard.inner_sets.z)
            for session in _cluster._SESSIONS.values()
            if session
            for shard in session.store.values()
        )

    step, seen = FallingTolerance.step, []

    def watch(sampler):
        assert sampler.population.shards.whole is None
        seen.append(sorted(client.run(held).values()))
        step(sampler)

    monkeypatch.setattr(FallingTolerance, "step", watch)
    run("smc2", normal_mean(), tolerance=2, client=client)
    assert seen and all(sizes == [150, 150] for sizes in seen)
    assert sum(client.run(held).values()) == 0


def test_budgets_and_moving_a_checkpoint_between_cluster_and_laptop(client, tmp_path):
    whole, options = run("smc2", normal_mean(), tolerance=0.3), {"tolerance": 0.3, "checkpoint": tmp_path / "run"}
    budget = whole.n_simulations // 4
    with pytest.warns(ABCWarning, match="max_simulations"):
        assert (
            0.9 * budget
            < run("smc2", normal_mean(), client=client, max_simulations=budget, **options).n_simulations
            < 1.1 * budget
        )
    with pytest.warns(ABCWarning, match="max_simulations"):
        run("smc2", normal_mean(), max_simulations=budget, **options)
    assert_same(run("smc2", normal_mean(), client=client, **options), whole)


def test_a_stopped_run_frees_the_workers(client):
    with pytest.warns(ABCWarning, match="max_seconds"):
        run("smc2", normal_mean(), tolerance=1, tuning=Tuning(inner_moves=10**12), max_seconds=1, client=client)
    assert run("smc2", normal_mean(), tolerance=2, client=client).stop_reason == "tolerance"


def test_losing_every_cloud_before_every_task_changes_nothing(monkeypatch):
    options, real = {"tolerance": 0.02, "n_theta": 100}, Pool.map
    whole = run("smc2", normal_mean(), **options)

    def forgetful(pool, task, items, homes=None):
        if homes is not None and items[0][3] is None:  # not yet the second try, which brings the recipes
            pool.store.clear()
        return real(pool, task, items, homes)

    monkeypatch.setattr(Pool, "map", forgetful)
    assert_same(run("smc2", normal_mean(), **options), whole)


def test_errors_reach_the_caller(client):
    def simulate(theta, u):
        if 1.3 < theta[0] < 1.4:
            raise ArithmeticError("no solution")
        return theta[0] + u

    with pytest.raises(RuntimeError, match="no solution.*mu=1.3"):
        run("smc2", Model(simulate, prior=PRIOR, observed=Y, latent=3), tolerance=1, client=client)
    with pytest.raises(MemoryError, match="GB"):
        run("smc2", normal_mean(), n_u=10**6, client=client)


@pytest.mark.parametrize("sampler", ["smc2", slow("abc_smc")])
def test_killing_a_worker_changes_nothing(sampler, client, monkeypatch):
    if len(client.nthreads()) < 2:  # Dask 2024.1 sometimes fails to replace a killed worker
        client.cluster.scale(len(client.cluster.workers) + 1)
    client.wait_for_workers(2, timeout=300)
    local, gather = run(sampler, normal_mean(), tolerance=0.7), _cluster.ClusterPool._gather
    victim, calls = min(client.run(os.getpid).values()), iter(range(10**6))

    def kill_once(pool, futures):
        if next(calls) == 4:
            os.kill(victim, signal.SIGKILL)
        return gather(pool, futures)

    monkeypatch.setattr(_cluster.ClusterPool, "_gather", kill_once)
    assert_same(run(sampler, normal_mean(), tolerance=0.7, client=client), local)
    assert victim not in client.run(os.getpid).values()
