"""Moving many draws with one simulation is exact, and is given up when the pattern that was found is wrong."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, assert_exact, assert_same, normal_likelihood, on_grid, run, slow

from reabc_nb import ABCWarning, Model, Tuning, joint_smc
from reabc_nb.core._model import program_of
from reabc_nb.models import half_normal, moving_average, moving_average_posterior
from reabc_nb.running._run import Run
from reabc_nb.smc._sparsity import find_pattern

APART = Tuning(sparse=True)
Y = 3 + np.random.default_rng(0).standard_normal(16)


@pytest.fixture
def restarts(monkeypatch):
    again, calls = Run.again, []
    monkeypatch.setattr(Run, "again", lambda self: calls.append(1) or again(self))
    return calls


def exact(tolerance, kernel):
    mu = np.arange(-1.999, 8, 0.002)
    return on_grid(mu, PRIOR["mu"].pdf(mu) * 0.002 * normal_likelihood(mu, tolerance, kernel, Y))


@cache
def shifted(kernel):
    if kernel == "uniform":
        return Model(lambda theta, u: theta[0] + u, prior=PRIOR, observed=Y, latent=16)
    return Model.from_simulator(lambda mu, rng: rng.normal(mu, 1, 16), prior=PRIOR, observed=Y, kernel=kernel)


@pytest.mark.parametrize("sampler", ["joint_smc", slow("smc2")])
@pytest.mark.parametrize(("kernel", "tolerance"), [slow("uniform", 3.5), ("gaussian", 0.7)])
def test_independent_outputs(sampler, kernel, tolerance, restarts):
    assert find_pattern(program_of(shifted(kernel)).reparameterised())
    assert_exact(sampler, shifted(kernel), exact(tolerance, kernel), tolerance=tolerance, tuning=APART, n_theta=300)
    assert not restarts


@cache
def series():
    y = np.convolve(np.random.default_rng(2).standard_normal(34), [1, -0.6, 0.4], "valid")
    return moving_average(y, 2), moving_average_posterior(y, 2, tolerance=1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])
def test_overlapping_reach(sampler, restarts):
    model, true = series()
    assert_exact(sampler, model, (true.mean, true.sd, true.log_evidence), tolerance=1, n_theta=300)
    assert not restarts


def rotated(theta, u, low, high):
    """Independent normals whatever theta is; but between `low` and `high`, each draw reaches a far output too."""
    return theta[0] + (0.6 * u + 0.8 * u[::-1] * np.sign(np.arange(16) - 7.5) if low < theta[0] < high else u)


@pytest.mark.parametrize("sampler", ["joint_smc", slow("smc2")])
@pytest.mark.parametrize("between", [slow((2.3, 9.0)), (2.8, 2.85)], ids=["the posterior", "a sliver of it"])
def test_a_reach_that_the_survey_missed(sampler, between, restarts):
    args = dict(zip(("low", "high"), between))
    model = Model(rotated, prior=PRIOR, observed=Y, latent=16, kernel="gaussian", args=args)
    assert len(find_pattern(program_of(model)).outputs) == 1
    assert_exact(sampler, model, exact(1, "gaussian"), tolerance=1, n_theta=300)
    assert len(restarts) == 16


@pytest.mark.parametrize(
    "simulate", [lambda theta, u: theta[0] + u + 1e-9 * u.sum(), lambda theta, u: theta[0] + np.cumsum(u)]
)
def test_a_faint_or_total_reach_has_no_pattern(simulate, plain):
    assert find_pattern(program_of(Model(simulate, prior=PRIOR, observed=Y, latent=16))) is None


@pytest.mark.slow
def test_a_miss_ends_the_shortcut(restarts):
    model = Model(lambda theta, u: np.where(u < 3.5, theta[0] + u, np.nan), prior=PRIOR, observed=Y, latent=16)
    with pytest.warns(ABCWarning, match="count as misses"):
        assert run("joint_smc", model, tolerance=4).tolerance == 4 and restarts


@pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])
def test_threads_and_checkpoints_change_nothing(sampler, tmp_path):
    model, options = series()[0], {"tolerance": 1, "checkpoint": tmp_path / "run"}
    whole = run(sampler, model, tolerance=1, workers=1)
    with pytest.warns(ABCWarning, match="max_simulations"):
        run(sampler, model, max_simulations=whole.n_simulations // 2, workers=3, **options)
    assert_same(run(sampler, model, **options | {"n_theta": None}), whole)


@pytest.mark.slow
def test_the_papers_tuning_and_a_fixed_number_of_moves_do_not_use_it(monkeypatch):
    monkeypatch.setattr("reabc_nb.smc._sparsity.find_pattern", lambda *_: pytest.fail("surveyed"))
    for tuning in ("paper", Tuning(inner_moves=30), Tuning(sparse=False)):
        assert run("joint_smc", series()[0], tolerance=5, tuning=tuning).tolerance == 5


@pytest.mark.slow
def test_the_reported_error_is_honest_where_theta_lags():
    model = half_normal(3 * np.abs(np.random.default_rng(1).standard_normal(25)))
    fits = [joint_smc(model, tolerance=3, n_theta=500, seed=seed, progress=False) for seed in range(40)]
    ratio = np.var([fit.mean() for fit in fits], ddof=1) / np.mean([fit.mcse() ** 2 for fit in fits])
    assert ratio < stats.chi2.isf(1e-4, 39) / 39
