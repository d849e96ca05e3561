"""Bad input gets an error that names the cause, before any sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import PRIOR, SAMPLERS, SMC, Y, normal_mean, run, shift

from reabc_nb import Model, Prior, Tuning, rare_event_smc
from reabc_nb.models import moving_average, sir
from reabc_nb.running._pool import Pool


@pytest.fixture(autouse=True)
def no_sampling(monkeypatch):
    monkeypatch.setattr(Pool, "map", lambda *args, **options: pytest.fail("sampling began"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"observed": []}, "observed is empty"),
        ({"observed": [1, np.nan, 2]}, "index 1"),
        ({"observed": [1, 2, np.inf]}, "index 2"),
        ({"observed": pd.Series([1, None, 2], dtype="Int64")}, "index 1"),
        ({"observed": np.ma.array([1, 2, 3], mask=[1, 0, 0])}, "index 0"),
        ({"observed": [[1, 2], [3]]}, "rectangular"),
        ({"observed": ["a", "b", "c"]}, "real numbers"),
        ({"observed": [1j, 2, 3]}, "complex"),
        ({"observed": [1.0]}, "must match"),
        ({"observed": np.ones((3, 3))}, "must match"),
        ({"latent": 4}, "latent"),
        ({"latent": 0}, "latent"),
        ({"latent": [3]}, "latent"),
        ({"prior": {}}, "prior"),
        ({"prior": [stats.norm()]}, "prior"),
        ({"prior": {"mu": stats.norm}}, "frozen"),
        ({"prior": {"mu": stats.uniform(5, -1)}}, "invalid arguments"),
        ({"prior": {"mu": stats.wishart(2, np.eye(2))}}, "Use Prior"),
        ({"kernel": "box"}, "kernel"),
        ({"distance": "euclidean"}, "distance must be a function"),
        ({"distance": lambda x, y: -1.0}, "negative"),
        ({"simulate": lambda theta: theta}, "simulate.theta, u."),
    ],
)
def test_a_bad_model(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        Model(**{"simulate": shift, "prior": PRIOR, "observed": Y, "latent": 3, **change})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sample": lambda rng, n: rng.random(n)}, "shape"),
        ({"sample": lambda rng, n: np.random.rand(n, 1)}, "rng"),
        ({"logpdf": lambda theta: 0.0}, "logpdf"),
        ({"logpdf": lambda theta: np.where(theta[:, 0] < 0.5, 0, -np.inf)}, "its own draw"),
        ({"names": ["a", "a"]}, "twice"),
    ],
)
def test_a_bad_prior(change, cause):
    with pytest.raises(ValueError, match=cause):
        Prior(
            **{"names": ["a"], "sample": lambda rng, n: rng.random((n, 1)), "logpdf": lambda t: 0 * t[:, 0], **change}
        )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_bad_setting(sampler):
    bad = {
        "tolerance": [-1, np.nan, "small", [], [1, 2], [2, 2]],
        "seed": [-1, 1.5, "one"],
        "tuning": ["fast", {"cess": 0.5}],
        "max_seconds": [0, -1, np.nan],
        "max_simulations": [0, 2.5],
        "workers": [0, True],
    }
    bad |= (
        {"n_theta": [1, 2.5], "checkpoint": [3, "no/such/folder/file"], "client": ["tcp"]}
        if sampler in SMC
        else {"n_steps": [0], "chains": [0]}
    )
    bad |= {"smc2": {"n_u": [0]}, "re_abc_mcmc": {"n_u": [0]}, "joint_smc": {}}.get(sampler, {"n_x": [0]})
    for name, values in bad.items():
        for value in values:
            with pytest.raises((ValueError, TypeError), match=name):
                run(sampler, normal_mean(), **{"tolerance": 1, name: value})
    with pytest.raises(ValueError, match="Gaussian kernel"):
        run(sampler, normal_mean("gaussian"), tolerance=0)
    with pytest.raises(TypeError, match="must be a Model"):
        run(sampler, shift)


@pytest.mark.parametrize(
    ("sampler", "size"),
    [
        ("smc2", "n_u"),
        ("smc2", "n_theta"),
        ("abc_smc", "n_theta"),
        ("joint_smc", "n_theta"),
        ("abc_mcmc", "n_x"),
        ("re_abc_mcmc", "n_u"),
        ("abc_mcmc", "chains"),
    ],
)
def test_a_run_too_large_for_memory(sampler, size):
    with pytest.raises(MemoryError, match=rf"about [\d,.]+ GB.*{size}"):
        run(sampler, normal_mean(), **{size: 10**12})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Tuning(cess=1), "cess"),
        (lambda: Tuning(inner_move="hmc"), "inner_move"),
        (lambda: rare_event_smc(normal_mean(), [1, 2], tolerance=1), "theta"),
        (lambda: moving_average(Y, 0), "order"),
        (lambda: sir([0, 1, 2], 2), "population"),
    ],
)
def test_other_bad_arguments(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
