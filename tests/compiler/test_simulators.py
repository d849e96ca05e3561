"""The forms that simulators and data take, and the faults that the probe must catch."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import (
    PRIOR,
    SAMPLERS,
    Y,
    assert_exact,
    assert_same,
    normal_exact,
    normal_likelihood,
    normal_mean,
    on_grid,
    run,
    shift,
)

from reabc_nb import ABCWarning, Model, Normal, Seed, seeded_generator
from reabc_nb.core._model import program_of


def build(simulate, **options):
    return Model(simulate, **{"prior": PRIOR, "observed": Y, "latent": 3, **options})


def own_noise(theta, u):
    return theta[0] + np.random.standard_normal(3)


def writes_u(theta, u):
    u += theta[0]
    return u


def writes_theta(theta, u):
    theta[0] = abs(theta[0])
    return theta[0] + u


def changes_length(theta, u):
    return u[: 3 if theta[0] > 0 else 2]


def reads_past_u(theta, u):
    return u + (u[3] if theta[0] > 2 else 0.0)


def reads_past_theta(theta, u):
    return u * theta[1]


def leaves_out_unset(theta, u, out):
    out[:2] = u[:2]


@pytest.mark.parametrize(
    ("simulate", "cause"),
    [
        (own_noise, "own random numbers"),
        (writes_u, "writes into u"),
        (writes_theta, "writes into theta"),
        (reads_past_u, "latent"),
        (reads_past_theta, "end of theta"),
        (leaves_out_unset, "every element"),
    ],
)
def test_a_faulty_simulator_is_named_when_the_model_is_built(simulate, cause):
    with pytest.raises(ValueError, match=cause):
        build(simulate)


def test_a_random_length_is_refused_by_a_sampler_that_needs_a_distance(plain):
    with pytest.raises(ValueError, match="output length"):
        run("abc_smc", build(changes_length), tolerance=1)


def test_every_form_of_the_data_gives_the_same_fit():
    y = np.array([1.0, 2.0, 4.0])
    clean = run("smc2", build(shift, observed=y), tolerance=1)
    assert_same(clean, run("smc2", build(shift, observed=y[:, None]), tolerance=1))
    forms = [
        [1, 2, 4],
        (1.0, 2.0, 4.0),
        y.astype(int),
        np.repeat(y, 2)[::2],
        y.astype(">f8"),
        pd.Series(y, [7, 3, 5]),
        pd.DataFrame({"y": y}),
    ]
    for form in forms:
        assert_same(clean, run("smc2", normal_mean().with_observed(form), tolerance=1))


OFFSET = 0.0


def with_a_global(theta, u):
    return shift(theta, u) + OFFSET


@pytest.mark.slow
def test_a_changed_global_is_picked_up_and_the_older_model_keeps_its_own(monkeypatch):
    before = build(with_a_global)
    monkeypatch.setitem(globals(), "OFFSET", 3.0)
    after = build(with_a_global)
    assert_same(run("smc2", before, tolerance=1), run("smc2", normal_mean(), tolerance=1))
    assert run("smc2", after, tolerance=1).mean() < -1


def fills_out(theta, u, out):
    for i in range(3):
        out[i] = theta[0] + u[i]


def closure(gain):
    return lambda theta, u: theta[0] + gain * u


@pytest.mark.parametrize(
    "simulate", [fills_out, closure(1.0), numba.njit(shift), lambda theta, u: [theta[0] + x for x in u]]
)
def test_every_form_of_simulator_compiles_to_the_same_fit(simulate):
    model = build(simulate)
    assert model.compiled
    np.testing.assert_allclose(
        run("abc_smc", model, tolerance=1).theta, run("abc_smc", normal_mean(), tolerance=1).theta
    )


@pytest.mark.slow
def test_plain_python_gives_the_same_fit_and_warns_only_if_that_was_slow(monkeypatch):
    def by_column(theta, u):
        return np.median(np.vstack((u, u)), axis=0) + theta[0]

    model = build(by_column)
    assert not model.compiled and "numba's median does not take these arguments" in model.describe()
    with monkeypatch.context() as patch:
        patch.setattr("reabc_nb.running._endings.SLOW_RUN", 0)
        with pytest.warns(ABCWarning, match=r"plain Python.*slower.*at line \d+, `return np.median"):
            assert not run("abc_smc", model, tolerance=2.5).warnings
    for sampler in SAMPLERS:
        options = {"tolerance": 2.5} | ({"n_u": 3} if sampler in ("smc2", "re_abc_mcmc") else {})
        np.testing.assert_allclose(run(sampler, model, **options).theta, run(sampler, normal_mean(), **options).theta)


def seeds_a_generator(theta, u):
    return theta[0] + 0.6 * u[:3] + 0.8 * seeded_generator(u[3]).standard_normal(3)


def seeds_numpy(theta, u):
    np.random.seed(int(u[3]))
    return theta[0] + 0.6 * u[:3] + 0.8 * np.random.standard_normal(3)


@pytest.mark.parametrize("simulate", [seeds_a_generator, seeds_numpy])
@pytest.mark.slow
def test_randomness_derived_from_a_seed(simulate):
    assert_exact("smc2", build(simulate, latent=[Normal(3), Seed()]), normal_exact(1.5), tolerance=1.5, n_u=4)


def test_a_summary_and_a_custom_distance():
    model, mu = build(shift, summary=np.mean, distance=lambda x, y: 2 * abs(x[0] - y[0])), np.arange(-10, 10, 0.002)
    chance = normal_likelihood(3**0.5 * mu, 3**0.5 * 0.1, y=np.array([3**0.5 * Y.mean()]))
    fits = assert_exact("smc2", model, on_grid(mu, stats.norm(0, 2).pdf(mu) * 0.002 * chance), tolerance=0.2)
    assert np.isnan(fits[0].log_evidence_density)


@pytest.mark.slow
def test_code_that_recurses_is_compiled_whole():
    """numba calls a recursion through another function by address, and its stable sort recurses too."""

    def down(x, n):
        return x if n == 0 else across(x, n - 1)

    def across(x, n):
        return x if n == 0 else down(x + 1.0, n - 1)

    def simulate(theta, u):
        return down(theta[0], 4) + u[np.argsort(u, kind="mergesort")]

    model = Model(simulate, prior={"mu": stats.norm()}, observed=np.zeros(30), latent=30)
    z = np.linspace(1, -1, 30, dtype=np.float32)[None]
    assert model.compiled
    assert np.allclose(program_of(model).distances(np.zeros((1, 1)), z), np.linalg.norm(2 + z))
