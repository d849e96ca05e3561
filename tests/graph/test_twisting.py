"""A filter that reaches hard data in stages is unbiased, and its paths are draws of the hidden states."""

import numpy as np
import pytest
from scipy import stats
from support import likelihood_of

from reabc_nb import infer
from reabc_nb.graph import _twisting
from reabc_nb.graph._filtering import log_estimates

pytestmark = pytest.mark.usefixtures("unsummed")
T, MEMORY, OUTLIER = 40, 0.97, 12.0
COVARIANCE = MEMORY ** np.abs(np.subtract.outer(range(T), range(T)))
READINGS = stats.multivariate_normal(cov=COVARIANCE + np.eye(T))
GRID = np.arange(-300, 301) * 0.03


@pytest.fixture(autouse=True)
def staged(monkeypatch):
    """Even a quick filter gets stages. This lists how many segments each filter found hard."""
    found, hard_segments = [], _twisting.hard_segments

    def noted(*arguments):
        hard = hard_segments(*arguments)
        found.append(len(hard))
        return hard

    monkeypatch.setattr(_twisting, "LEAST_NANOSECONDS", 0)
    monkeypatch.setattr(_twisting, "hard_segments", noted)
    return found


def stage_at(monkeypatch, segments):
    monkeypatch.setattr(_twisting, "hard_segments", lambda *arguments: np.array(segments))


def levels(rng):
    level = [rng.normal()]
    for _ in range(T - 1):
        level.append(rng.normal(MEMORY * level[-1], np.sqrt(1 - MEMORY**2)))
    return np.array(level)


def river(a, rng):
    level = levels(rng)
    return {"reading": rng.normal(a + level), "level": level}


def readings(seed, outliers=()):
    y = READINGS.rvs(random_state=seed)
    y[list(outliers)] += OUTLIER
    return y


def log_ratios(simulator, observed, exact, n=600):
    code = likelihood_of(simulator, observed).code
    return log_estimates(code, np.full((n, 1), 0.5), np.arange(n), 512) - exact


def assert_unbiased(logs):
    ratios = np.exp(logs)
    assert stats.sem(ratios) < 0.05 and abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_stages_quieten_the_estimate_of_an_outlier(monkeypatch, staged):
    y = readings(0, [25])
    twisted = log_ratios(river, {"reading": y + 0.5}, READINGS.logpdf(y))
    assert np.mean(staged) > 0.8
    assert_unbiased(twisted)
    stage_at(monkeypatch, [])
    assert twisted.var() < log_ratios(river, {"reading": y + 0.5}, READINGS.logpdf(y)).var()


def test_data_that_the_filter_expects_get_no_stages(staged):
    log_ratios(river, {"reading": np.full(T, 0.5)}, 0.0, n=50)
    assert staged == [0] * 50


@pytest.mark.parametrize("segments", [[0], [1], [T - 2], [T - 1], [10, 11], [10, 13], [10, 15], range(T)], ids=str)
def test_stages_anywhere_leave_the_estimate_unbiased(monkeypatch, segments):
    stage_at(monkeypatch, segments)
    y = readings(1)
    assert_unbiased(log_ratios(river, {"reading": y + 0.5}, READINGS.logpdf(y), n=300))


def test_that_check_fails_if_a_twist_is_not_undone(monkeypatch):
    stage_at(monkeypatch, [20])
    stages = _twisting._stages
    monkeypatch.setattr(_twisting, "_stages", lambda *arguments: dict(list(stages(*arguments).items())[:-2]))
    y = readings(1, [20])
    with pytest.raises(AssertionError):
        assert_unbiased(log_ratios(river, {"reading": y + 0.5}, READINGS.logpdf(y), n=300))


def two_rivers(a, rng):
    return np.concatenate([river(a, rng)["reading"], river(a, rng)["reading"]])


@pytest.mark.parametrize("segments", [[T - 1], [T], [T + 1], [T - 2, T - 1, T]], ids=str)
def test_stages_at_the_join_of_two_independent_series(monkeypatch, segments):
    stage_at(monkeypatch, segments)
    y = np.array([readings(2), readings(3)])
    assert_unbiased(log_ratios(two_rivers, y.ravel() + 0.5, READINGS.logpdf(y).sum(), n=300))


def on_the_grid(moves, densities):
    """The forward algorithm, from a standard normal level."""
    belief, total = 0.03 * stats.norm.pdf(GRID), 0.0
    for density in densities:
        weights = belief * density
        total += np.log(weights.sum())
        belief = weights / weights.sum() @ moves
    return total


def moves_by(sd):
    return 0.03 * stats.norm.pdf(GRID, MEMORY * GRID[:, None], sd)


def failing(a, rng):
    """A level below about -1 gives NaN. That edge lies between two cells of the grid."""
    return rng.normal(np.sqrt(levels(rng) + 1.005) + a)


def test_stages_pass_over_particles_that_fail(monkeypatch):
    stage_at(monkeypatch, [5, 20, 30])
    y = np.random.default_rng(0).normal(1.0, 1.0, T)
    densities = (GRID > -1.005) * stats.norm.pdf(y[:, None], np.sqrt(np.maximum(GRID + 1.005, 0)) + 0.5)
    assert_unbiased(log_ratios(failing, y, on_the_grid(moves_by(np.sqrt(1 - MEMORY**2)), densities), n=300))


def jumping(a, rng):
    level, y = rng.normal(), []
    for _ in range(T):
        y.append(rng.normal(a + level, 1.0))
        level = rng.normal(MEMORY * level, 3.0 if rng.random() < 1e-3 else 0.2)
    return y


def test_stages_before_a_rare_jump(monkeypatch):
    stage_at(monkeypatch, [20, 21])
    y = np.random.default_rng(0).normal(5.0 * (np.arange(T) >= 20) * MEMORY ** np.arange(-20.0, T - 20))
    exact = on_the_grid(0.999 * moves_by(0.2) + 0.001 * moves_by(3.0), stats.norm.pdf(y[:, None], GRID))
    assert_unbiased(log_ratios(jumping, y + 0.5, exact))


def test_a_fit_with_stages_has_the_true_posterior_and_hidden_states(monkeypatch):
    monkeypatch.setattr(_twisting, "SMALLEST_TWISTED", 0)
    monkeypatch.setattr("reabc_nb.inference._conditioned_fit.differentiable", lambda likelihood: False)
    stage_at(monkeypatch, [25])
    y = readings(0, [25])
    fit = infer(river, prior={"a": stats.norm()}, observed={"reading": y}, seed=1, progress=False)
    marginal = COVARIANCE + 1 + np.eye(T)
    assert fit.stop_reason == "posterior" and "Hamiltonian" not in fit.summary()
    assert abs(fit.mean()[0] - np.linalg.solve(marginal, y).sum()) < 4 * fit.mcse()[0]
    assert abs(fit.log_evidence - stats.multivariate_normal(cov=marginal).logpdf(y)) < 4 * fit.log_evidence_error

    runs = fit.simulate(300, seed=0)
    gain = np.linalg.solve(COVARIANCE + np.eye(T), COVARIANCE)
    scores = (runs["level"] - (y - runs["a"][:, None]) @ gain) / np.sqrt(np.diag(gain))
    assert np.abs(scores.mean(axis=0)).max() < 0.3 and np.abs(scores.std(axis=0) - 1).max() < 0.25
