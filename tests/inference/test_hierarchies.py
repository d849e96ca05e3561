"""Hidden draws that are moved by their gradient give the posterior, the evidence and each unit's effect."""

import numpy as np
import pytest
from exact_answers import assert_first, exact_on, log_marginal
from scipy import special, stats
from support import slow

from reabc_nb import ABCWarning, infer
from reabc_nb.inference import _conditioned, _routes
from reabc_nb.likelihood import _phases

QUIET = {"seed": 1, "progress": False}
SPREAD = stats.halfnorm(0, 2)
SPREADS = np.arange(0.005, 8, 0.01)


@pytest.fixture(autouse=True)
def by_gradient(unsummed, monkeypatch):
    monkeypatch.setattr(_routes, "prefers_gradient", lambda likelihood: likelihood.n_hidden > 0)


def groups(errors):
    """A call of `infer` for groups that are each read once, with these errors; and the exact answer."""

    def readings(spread, rng):
        effect = rng.normal(1.0, spread, len(errors))
        return rng.normal(effect, errors)

    y = readings(1.0, np.random.default_rng(2))
    logs = stats.norm.logpdf(y, 1, np.hypot(SPREADS[:, None], errors)).sum(axis=1)
    return {"simulator": readings, "prior": {"spread": SPREAD}, "observed": y}, exact_on(
        SPREADS, SPREAD.logpdf(SPREADS) + logs
    )


@pytest.mark.parametrize(
    "errors",
    [slow(np.full(8, 3.0)), slow(np.full(8, 1e-4)), np.geomspace(0.01, 10, 12)],
    ids=["funnel", "ridge", "both"],
)
def test_each_effect_is_centred_as_it_needs(errors):
    call, exact = groups(errors)
    assert_first(fit := infer(**call, **QUIET), *exact)
    assert "Hamiltonian" in fit.summary() and fit.n_simulations < 60_000
    runs = fit.simulate(1000, keep=["effect"], seed=0)
    precisions = runs["spread"][:, None] ** -2.0 + errors**-2.0
    scores = (runs["effect"] - 1 - (call["observed"] - 1) / errors**2 / precisions) * np.sqrt(precisions)
    error = np.sqrt(1 / 1000 + 1 / 100)  # no hidden draw passes with an effective size under 100
    assert np.abs(scores.mean(axis=0)).max() < 4 * error and np.abs(scores.std(axis=0) - 1).max() < 4 * error


@pytest.mark.slow
def test_crossed_effects_beside_a_vague_intercept():
    def table(spread, level, rng):
        return rng.normal(level + rng.normal(0, spread, 4)[:, None] + rng.normal(0, 1, 20), 0.3)

    y = table(0.5, 2.0, np.random.default_rng(0))
    rows, columns = np.kron(np.eye(4), np.ones((20, 20))), np.kron(np.ones((4, 4)), np.eye(20))
    logs = [log_marginal(y.ravel(), 100 + s**2 * rows + columns + 0.09 * np.eye(80)) for s in SPREADS]
    fit = infer(table, prior={"spread": SPREAD, "level": stats.norm(0, 10)}, observed=y, **QUIET)
    assert_first(fit, *exact_on(SPREADS, SPREAD.logpdf(SPREADS) + logs))


@pytest.mark.slow
def test_counts_whose_effects_are_not_normal():
    def counts(spread, rng):
        return rng.poisson(np.exp(2 + spread * rng.laplace(size=15)))

    y, e = counts(0.5, np.random.default_rng(0)), np.arange(-8, 8, 0.01)[:, None] + 0.005
    grid = SPREADS[8:300]
    each = stats.poisson.logpmf(y, np.exp(2 + e))
    logs = [special.logsumexp(each + stats.laplace.logpdf(e, 0, s) + np.log(0.01), axis=0).sum() for s in grid]
    fit = infer(counts, prior={"spread": SPREAD}, observed=y, **QUIET)
    assert_first(fit, *exact_on(grid, SPREAD.logpdf(grid) + logs))


@pytest.mark.slow
def test_the_states_of_a_long_series():
    def series(spread, rng):
        return rng.normal(np.cumsum(rng.normal(0, spread, 200)), 1.0)

    y, times = series(0.3, np.random.default_rng(0)), np.arange(1.0, 201)
    grid = SPREADS[:100]
    logs = [log_marginal(y, s**2 * np.minimum.outer(times, times) + np.eye(200)) for s in grid]
    fit = infer(series, prior={"spread": SPREAD}, observed=y, **QUIET)
    assert_first(fit, *exact_on(grid, SPREAD.logpdf(grid) + logs))
    assert fit.n_simulations < 150_000


def test_chains_go_on_from_a_checkpoint_to_the_same_bits_on_any_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("reabc_nb.likelihood._target.GROUP_SECONDS", 1e-12)
    monkeypatch.setattr(_routes, "FILTER_NEEDS", 0)
    call = groups(np.full(5, 1.0))[0] | QUIET
    with pytest.warns(ABCWarning, match="warming up"):
        infer(**call, max_simulations=1500, checkpoint=tmp_path / "run.npz")
    resumed, whole = infer(**call, checkpoint=tmp_path / "run.npz", workers=2), infer(**call, workers=1)
    assert np.array_equal(resumed.theta, whole.theta) and resumed.log_evidence == whole.log_evidence


def test_a_filter_follows_chains_that_do_not_mix(monkeypatch):
    monkeypatch.setattr(_phases, "is_hopeless", lambda chains: True)
    monkeypatch.setattr(_routes, "may_filter_slowly", lambda likelihood: likelihood.n_hidden > 0)
    call, exact = groups(np.full(3, 1.0))
    assert_first(fit := infer(**call, **QUIET), *exact)
    assert "importance sampling" in fit.summary()


def test_a_filter_follows_chains_that_cannot_start(monkeypatch):
    monkeypatch.setattr(_routes, "may_filter_slowly", lambda likelihood: True)

    def bounded(width, rng):
        x, y = 0.0, []
        for _ in range(40):
            x = rng.normal(np.sin(x), 0.5)
            y.append(rng.uniform(x - width, x + width))
        return y

    y = bounded(0.6, np.random.default_rng(0))
    fit = infer(bounded, prior={"width": stats.uniform(0.4, 0.4)}, observed=y, **QUIET)
    assert fit.stop_reason == "posterior" and "importance sampling" in fit.summary()


def test_a_run_that_cannot_finish_says_so_before_it_ends(monkeypatch):
    monkeypatch.setattr(_conditioned, "TIMED_SECONDS", 0.0)
    monkeypatch.setattr(_conditioned, "simulations_left", lambda state: 1e15)
    with pytest.warns(ABCWarning, match="At this pace") as caught:
        infer(**groups(np.full(3, 1.0))[0], **QUIET)
    assert len(caught) == 1


@pytest.mark.parametrize("options", [{}, slow({"condition": False, "max_simulations": 3000})], ids=["chains", "abc"])
def test_a_start_must_be_a_fit_of_the_same_parameters(options, recwarn):
    call, (mean, sd, _) = groups(np.full(3, 1.0))
    earlier = infer(
        lambda spread, rng: rng.normal(spread, 0.01), prior={"spread": stats.norm()}, observed=-1.0, **QUIET
    )
    fit = infer(**call, start=earlier, **options, **QUIET)
    assert abs(fit.mean()[0] - mean) < 5 * fit.mcse()[0] + (0.3 * sd if options else 0)
    with pytest.raises(ValueError, match="lacks mu and also has spread"):
        infer(lambda mu, rng: rng.normal(mu), prior={"mu": stats.norm()}, observed=0.0, start=earlier, **options)
    with pytest.raises(TypeError, match="Fit.load"):
        infer(**call, start="fit.npz", **options)


@pytest.mark.slow
def test_scores_that_are_indexed_before_they_are_scaled():
    group = np.arange(4000) % 100

    def readings(spread, rng):
        return rng.normal(spread * rng.standard_normal(100)[group], 0.1)

    y = readings(1.0, np.random.default_rng(0))
    means = np.bincount(group, y) / 40
    within = stats.norm.logpdf(y, means[group], 0.1).sum() + 50 * np.log(2 * np.pi * 0.01 / 40)
    logs = within + stats.norm.logpdf(means, 0, np.sqrt(SPREADS[:, None] ** 2 + 0.01 / 40)).sum(axis=1)
    fit = infer(readings, prior={"spread": SPREAD}, observed=y, **QUIET)
    assert_first(fit, *exact_on(SPREADS, SPREAD.logpdf(SPREADS) + logs))
    assert fit.n_simulations < 60_000
