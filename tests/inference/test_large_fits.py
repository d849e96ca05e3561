"""Whole fits of graphs with plates and routines, against exact answers."""

import numpy as np
import pytest
from scipy import integrate, stats

from reabc_nb import Fit, Model, infer

pytestmark = pytest.mark.usefixtures("small_plates")


@pytest.fixture
def small_plates(monkeypatch):
    monkeypatch.setattr("reabc_nb.staging._shaped.LARGE", 30)


def assert_normal_posterior(fit, design, covariance, y):
    """The data are normal about `design` times the one parameter, which has a standard normal prior."""
    variance = 1 / (1 + design @ np.linalg.solve(covariance, design))
    mean = variance * design @ np.linalg.solve(covariance, y)
    draws = fit.sample(20_000, seed=0)[:, 0]
    assert abs(draws.mean() - mean) < 4 * np.sqrt(variance / fit.ess[0]) + 0.03 * np.sqrt(variance)
    assert abs(draws.var() / variance - 1) < 4 * np.sqrt(2 / fit.ess[0]) + 0.04
    evidence = stats.multivariate_normal(cov=covariance + np.outer(design, design)).logpdf(y)
    assert abs(fit.log_evidence_density - evidence) < 0.5


def test_effects_in_a_plate_are_fitted_saved_and_simulated(tmp_path):
    group = np.repeat(np.arange(40), 3)

    def readings(mu, rng, group, lift=0.0):
        effects = rng.normal(mu, 1, group.max() + 1)
        return rng.normal(effects[group] + lift, 0.5)

    y = readings(0.7, np.random.default_rng(0), group)
    y[5] = np.nan
    seen = ~np.isnan(y)
    members = np.eye(40)[group]
    covariance = (members @ members.T + 0.25 * np.eye(120))[seen][:, seen]
    options = {"prior": {"mu": stats.norm()}, "observed": y, "args": {"group": group}}
    fit = infer(readings, **options, seed=1, progress=False)
    assert "Hamiltonian" in str(fit.summary())
    assert_normal_posterior(fit, np.ones(119), covariance, y[seen])
    model = Model.from_simulator(readings, **options, missing="skip")
    assert model.log_likelihood([0.3]) == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y[seen] - 0.3))

    fit.save(tmp_path / "fit.npz")
    runs = Fit.load(tmp_path / "fit.npz").simulate(400, model=model, keep=["effects"], seed=1)
    expected = (members[seen].T + 1) @ np.linalg.solve(covariance + 1, y[seen])
    assert np.all(np.abs(runs["effects"].mean(axis=0) - expected) < 6 * stats.sem(runs["effects"]))
    assert np.allclose(runs["output"][:, seen], y[seen]) and 0.5 < runs["output"][:, 5].std() < 0.75

    longer = fit.simulate(400, args={"group": np.append(group, [0, 40]), "lift": 2.0}, seed=1, counterfactual=True)[
        "output"
    ]
    assert np.allclose(longer[:, :120][:, seen], y[seen] + 2)
    assert abs(longer[:, 120].mean() - expected[0] - 2) < 0.15 and 1.0 < longer[:, 121].std() < 1.3


def test_counts_in_a_plate_keep_their_luck_and_have_pointwise_terms():
    az = pytest.importorskip("arviz")
    x = np.linspace(1, 3, 50)
    y = np.random.default_rng(0).poisson(2 * x)

    def counts(rate, rng, x):
        return rng.poisson(rate * x)

    fit = infer(counts, prior={"rate": stats.gamma(2)}, observed=y, args={"x": x}, seed=1, progress=False)
    assert np.all(fit.simulate(5, seed=1)["output"] == y)
    doubled = fit.simulate(50, args={"x": 2 * x}, seed=1, counterfactual=True)["output"]
    assert np.all(doubled >= y) and doubled.mean() == pytest.approx(2 * y.mean(), rel=0.1)
    data = fit.to_arviz()
    terms = next(iter(data.log_likelihood.data_vars.values())).values
    assert np.allclose(terms, stats.poisson.logpmf(y, data.posterior["rate"].values[..., None] * x))
    assert np.isfinite(az.loo(data).se)


@pytest.mark.parametrize("options", [{}, pytest.param({"first_step": 0.5}, marks=pytest.mark.slow)])
def test_random_effects_enter_a_solver(options):
    """With a first step of its own, the user's solver is called for each patient."""
    times = np.array([0.5, 1.0])

    def levels(dose, rng):
        found = []
        for _ in range(3):
            infusion = rng.normal(dose, 1)
            solution = integrate.solve_ivp(lambda t, y: infusion - y, (0, 1), [0.0], t_eval=times, **options)  # noqa: B023
            found.append(rng.normal(solution.y[0], 0.2))
        return np.array(found)

    y = levels(1.0, np.random.default_rng(0))
    curve = 1 - np.exp(-times)
    fit = infer(levels, prior={"dose": stats.norm()}, observed=y, seed=1, progress=False, workers=1)
    assert "Hamiltonian" in str(fit.summary())
    assert_normal_posterior(
        fit, np.tile(curve, 3), np.kron(np.eye(3), np.outer(curve, curve)) + 0.04 * np.eye(6), y.ravel()
    )


def test_a_model_beyond_the_limits_is_refused():
    options = {"max_seconds": 60, "progress": False}
    with pytest.raises(ValueError, match="1,001 parameters.*draw those in the simulator"):
        infer(lambda b, rng: rng.normal(b), prior={"b": stats.norm(np.zeros(1001))}, observed=np.ones(1001), **options)

    def counts(mu, rng):
        return rng.poisson(rng.lognormal(mu, 1, 20_001))

    with pytest.raises(ValueError, match=r"20,001 hidden draws \(20,001 from `rng.lognormal"):
        infer(counts, prior={"mu": stats.norm()}, observed=np.arange(20_001) % 30, **options)
    with pytest.raises(ValueError, match="100,000 parameters"):
        infer(counts, prior={"mu": stats.norm(np.zeros(100_000))}, observed=np.ones(3), **options)
