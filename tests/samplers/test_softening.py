"""A run that lowers its tolerance under the Gaussian kernel still gives the uniform kernel's posterior and evidence."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, assert_centred, assert_exact, assert_same, normal_likelihood, on_grid, run, slow

import reabc_nb
from reabc_nb import ABCWarning, Model, Tuning
from reabc_nb.models import half_normal, half_normal_posterior
from reabc_nb.running._run import Run

SOFT = Tuning(soften=True)
Y = 3 + np.random.default_rng(0).standard_normal(16)
both = pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])


@pytest.fixture
def events(monkeypatch):
    calls = []
    for name in ("soften", "again"):
        method = getattr(Run, name)
        monkeypatch.setattr(Run, name, lambda self, name=name, method=method: calls.append(name) or method(self))
    return calls


@cache
def shifted():
    return Model(lambda theta, u: theta[0] + u, prior=PRIOR, observed=Y, latent=16)


def exact(tolerance):
    mu = np.arange(-1.999, 8, 0.002)
    return on_grid(mu, PRIOR["mu"].pdf(mu) * 0.002 * normal_likelihood(mu, tolerance, "uniform", Y))


@both
@pytest.mark.parametrize("tolerance", [1.5, 8], ids=["tight", "so wide that the two kernels' posteriors differ"])
def test_the_posterior_is_the_uniform_kernels(sampler, tolerance, events):
    fits = assert_exact(sampler, shifted(), exact(tolerance), tolerance=tolerance, tuning=SOFT)
    assert events == ["soften"] * 16
    assert {(fit.kernel, fit.tolerance, fit.stop_reason) for fit in fits} == {("uniform", tolerance, "tolerance")}
    assert all(np.all(np.diff(fit.history["tolerance"]) <= 0) for fit in fits)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["joint_smc", "smc2"])
def test_counts_on_a_lattice(sampler, events):
    y, rate = np.array([3, 1, 4, 1, 5, 2, 2, 6, 5, 3, 5, 3, 0, 4, 2, 3]), np.arange(0.005, 10, 0.01)
    within = np.eye(10)[[0] * len(rate)]  # the chance of each squared distance up to 9
    for datum in y:
        moved = [np.roll(within, k**2, axis=1) * (np.arange(10) >= k**2) for k in range(-3, 4)]
        within = sum(part * stats.poisson.pmf(datum + k, rate)[:, None] for k, part in zip(range(-3, 4), moved))
    model = Model.from_simulator(
        lambda rate, rng: rng.poisson(rate, 16), prior={"rate": stats.uniform(0, 10)}, observed=y
    )
    assert_exact(sampler, model, on_grid(rate, within.sum(axis=1) / 1000), tolerance=3, tuning=SOFT)
    assert events == ["soften"] * 16


@both
def test_a_run_that_is_cut_short_is_right_at_its_own_tolerance(sampler):
    budget, errors = run(sampler, shifted(), tolerance=1.5, tuning=SOFT).n_simulations // 4, []
    for seed in range(16):
        with pytest.warns(ABCWarning, match="max_simulations"):
            fit = run(sampler, shifted(), tolerance=1.5, tuning=SOFT, max_simulations=budget, seed=seed)
        mean, sd, log_evidence = exact(fit.tolerance)
        variance = fit.weights @ ((fit.theta - mean) / sd) ** 2
        errors.append([*(fit.mean() - mean) / sd, *(variance - 1), np.expm1(fit.log_evidence - log_evidence)])
    assert_centred(errors, 0.1, "the fit")


@both
def test_threads_and_checkpoints_change_nothing(sampler, tmp_path):
    options = {"tolerance": 1.5, "tuning": SOFT, "checkpoint": tmp_path / "run"}
    whole = run(sampler, shifted(), tolerance=1.5, tuning=SOFT)
    with pytest.warns(ABCWarning, match="max_simulations"):
        run(sampler, shifted(), max_simulations=whole.n_simulations // 2, workers=3, **options)
    for _ in ("to the end", "when it is finished"):
        assert_same(run(sampler, shifted(), workers=2, **options), whole)


@both
@pytest.mark.parametrize("further", [1, [2, 1], None])
def test_a_checkpoint_goes_on_to_any_lower_tolerance(sampler, further, tmp_path, events):
    run(sampler, shifted(), tolerance=3, tuning=SOFT, checkpoint=tmp_path / "run")
    fit = run(sampler, shifted(), tolerance=further, tuning=SOFT, checkpoint=tmp_path / "run")
    mean, _, log_evidence = exact(fit.tolerance)
    assert events == ["soften"] * 2 and (fit.tolerance == 1 if further else fit.stop_reason == "settled")
    assert abs(fit.mean() - mean) < 5 * fit.mcse() and abs(fit.log_evidence - log_evidence) < 1


@both
def test_a_run_that_jumps_past_the_tolerance_starts_again(sampler, events):
    """Nearly all the prior is far from the data, and the rest is so near that no simulation lies at the tolerance."""
    prior = {"mu": stats.uniform(0, 1)}
    model = Model(lambda theta, u: 0.01 * u + (0 if theta[0] < 0.5 else 0.5), prior=prior, observed=0 * Y, latent=16)
    fit = run(sampler, model, tolerance=1, tuning=Tuning(soften=True, cess=0.45, survival=0))
    assert events == ["soften", "again"]
    assert (
        fit.kernel == "uniform" and fit.theta[fit.weights > 0].max() < 0.5 and abs(fit.log_evidence + np.log(2)) < 0.2
    )


@pytest.mark.parametrize("sampler", [slow("joint_smc"), "smc2"])
def test_only_a_long_way_with_the_usual_tuning_is_softened(sampler, events):
    y = 3 * np.abs(np.random.default_rng(1).standard_normal(60))
    fit = getattr(reabc_nb, sampler)(half_normal(y), tolerance=4, seed=1, progress=False)
    true = half_normal_posterior(y, tolerance=4)
    assert events == ["soften"] and not fit.warnings
    assert abs(fit.mean() - true.mean) < 4 * fit.mcse() and abs(fit.log_evidence - true.log_evidence) < 0.6
    others = [{"tolerance": 15}, {"tolerance": [20, 4]}, {"tolerance": None}]
    for options in others + [{"tuning": tuning} for tuning in ("paper", Tuning(soften=False), Tuning(sparse=False))]:
        with pytest.warns(ABCWarning, match="The run stopped"):
            run(sampler, half_normal(y), **{"tolerance": 4, "max_simulations": 6000} | options)
    assert events == ["soften"]
