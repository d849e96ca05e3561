"""A fit that is carried on through a few new data is the posterior; any other change makes `infer` filter afresh."""

import numpy as np
import pytest
from scipy import special, stats
from support import slow

from reabc_nb import Fit, Model, Prior, infer

pytestmark = pytest.mark.usefixtures("unsummed")
PRIOR = {"drift": stats.norm(0, 0.5)}
N = 12


def walk(drift, rng, n, step=0.4):
    level = np.cumsum(rng.normal(drift, step, n))
    return rng.normal(level, 0.5)


Y = walk(0.3, np.random.default_rng(0), N + 3)


def model_of(y, prior=PRIOR, **args):
    return Model.from_simulator(walk, prior=prior, observed=y, args={"n": len(y)} | args, missing="skip")


def fitted(y, start=None, seed=1, **changes):
    return infer(model_of(y, **changes), start=start, seed=seed, progress=False)


def is_carried(fit):
    return "carried on" in fit.summary()


def assert_exact(fit, y, prior=PRIOR, step=0.4, model=None):
    """The drift, the evidence and the levels are those of the joint normal."""
    t = np.arange(1, len(y) + 1)
    levels = prior["drift"].var() * np.outer(t, t) + step**2 * np.minimum.outer(t, t)
    data = levels + 0.25 * np.eye(len(y))
    gain = np.linalg.solve(data, prior["drift"].var() * t)
    assert abs(fit.mean()[0] - gain @ y) < 4 * fit.mcse()[0]
    assert abs(np.log(fit.std()[0] ** 2 / prior["drift"].var() / (1 - gain @ t))) < 4 * np.sqrt(2 / fit.ess[0])
    assert abs(fit.log_evidence - stats.multivariate_normal(cov=data).logpdf(y)) < 4 * fit.log_evidence_error

    runs = fit.simulate(2000, keep=["level"], seed=0, model=model)
    np.testing.assert_allclose(runs["output"], np.tile(y, (2000, 1)), atol=1e-9)
    sds = np.sqrt(np.diag(levels - levels @ np.linalg.solve(data, levels)))
    scores = (runs["level"] - levels @ np.linalg.solve(data, y)) / sds
    error = np.sqrt(np.sum(fit.weights**2) + 1 / 2000)
    assert np.abs([scores.mean(axis=0), scores.std(axis=0) - 1]).max() < 4.5 * error


@pytest.fixture
def earlier():
    return fitted(Y[:N])


def test_a_fit_is_carried_on_week_after_week_through_its_file(earlier, tmp_path):
    fit = earlier
    for n in (N + 1, N + 3):
        fit.save(tmp_path / "fit.npz")
        fit = fitted(Y[:n], Fit.load(tmp_path / "fit.npz"))
        assert is_carried(fit)
        assert_exact(fit, Y[:n])
    fit.save(tmp_path / "fit.npz")
    assert_exact(Fit.load(tmp_path / "fit.npz"), Y, model=model_of(Y))


def test_a_gap_that_is_filled_is_a_new_datum():
    with_gap = np.where(np.arange(N) == 5, np.nan, Y[:N])
    fit = fitted(Y[:N], fitted(with_gap))
    assert is_carried(fit)
    assert_exact(fit, Y[:N])


def test_a_carried_fit_is_repeatable_and_has_terms_for_loo(earlier):
    fit, again = (fitted(Y[: N + 2], earlier) for _ in range(2))
    np.testing.assert_array_equal(fit.weights, again.weights)
    assert is_carried(fit) and fit.n_simulations < earlier.n_simulations
    terms, fresh = (x.to_arviz().log_likelihood.to_array().values[0, 0] for x in (fit, fitted(Y[: N + 2])))
    np.testing.assert_allclose(*(special.logsumexp(x, axis=0) - np.log(len(x)) for x in (terms, fresh)), atol=0.1)


CHANGES = {
    "revised": (Y[: N + 1] + 0.3 * (np.arange(N + 1) == 3), {}),
    "shock": (np.append(Y[:N], Y[N] + 4.0), {}),
    "prior": (Y[: N + 1], {"prior": {"drift": stats.norm(0, 0.1)}}),
    "law": (Y[: N + 1], {"step": 0.41}),
    "shorter": (Y[: N - 1], {}),
    "same": (Y[:N], {}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_other_change_is_filtered_afresh(earlier, change):
    y, changes = CHANGES[change]
    fit = fitted(y, earlier, **changes)
    assert not is_carried(fit)
    assert_exact(fit, y, **changes)


def refitted(simulator, y, n_old, prior=PRIOR, old_prior=None):
    """A fit of all the data that starts from a fit of the first so many, held against one that does not."""
    options = {"seed": 1, "progress": False}
    earlier = infer(simulator, prior=old_prior or prior, observed=y[:n_old], args={"n": n_old}, **options)
    fits = [infer(simulator, prior=prior, observed=y, args={"n": len(y)}, start=x, **options) for x in (earlier, None)]
    later, fresh = fits
    assert abs(later.mean() - fresh.mean()) < 4 * np.hypot(later.mcse(), fresh.mcse())
    assert abs(later.log_evidence - fresh.log_evidence) < 4 * np.hypot(*(fit.log_evidence_error for fit in fits))
    return later


def test_an_old_reading_at_a_threshold_stays_on_its_side():
    def treated(drift, rng, n):
        level, readings = 1.0, [0.0]
        for _ in range(n):
            level = 0.8 * level + rng.normal(drift, 0.3) - (0.8 if readings[-1] >= 3 else 0)
            readings.append((1 + np.exp(level)) * rng.lognormal(0, 0.15))
        return readings[1:]

    later = refitted(treated, [2.9, 2.6, 3.4, 1.9, 2.4, 2.1, 2.7, 3.0, 2.0], 8)
    assert is_carried(later)


def test_a_run_of_zeros_can_raise_a_state_that_no_old_draw_has(monkeypatch):
    monkeypatch.setattr("reabc_nb.replay._carrying._lacks_a_choice", lambda *_: False)  # so the surprisal must end it

    def site(drift, rng, n):
        rate = 0.4 if rng.random() < 0.5 else 2.0
        level, counts = 0.0, np.empty(n)
        for t in range(n):
            level = 0.5 * level + rng.normal(drift, 0.1)
            counts[t] = rng.poisson(rate * np.exp(level))
        return counts

    y = [2, 1, 2, 1, 3, 1, 2, 1, 2, 1, 1, 2, 1, 1, 1, 1] + [0] * 8
    fit, history = None, []
    for n in range(16, 22):
        options = {"prior": {"drift": stats.norm(0, 0.02)}, "observed": y[:n], "args": {"n": n}}
        fit = infer(site, **options, start=fit, seed=1, progress=False)
        history.append(is_carried(fit))
    assert history[1] and not all(history[1:])


def test_a_prior_that_changes_only_in_its_tail_is_another_prior():
    def below(top):
        law = stats.norm(-0.5, 0.16)
        return Prior(
            names=["drift"],
            sample=lambda rng, n: np.minimum(law.rvs((n, 1), random_state=rng), 0.2),
            logpdf=lambda theta: np.where(theta[:, 0] < top, law.logpdf(theta[:, 0]), -np.inf),
        )

    def growing(drift, rng, n):
        return rng.poisson(np.exp(1 + np.cumsum(rng.normal(drift, 0.1, n))))

    later = refitted(growing, [4, 5, 7, 9, 13, 17, 24, 31, 43, 57, 80, 105], 11, below(0.25), below(9))
    assert not is_carried(later) and later.theta.max() < 0.25


def test_a_new_datum_that_fixes_an_old_hidden_draw_is_not_carried():
    def sometimes_exact(drift, rng, n):
        level = rng.normal(drift, 1)
        readings = list(rng.normal(level, 0.5, 4))
        if n > 4:
            readings.append(level if rng.random() < 0.5 else rng.normal(level + 1, 1))
        return readings

    later = refitted(sometimes_exact, [0.9, 1.4, 0.6, 1.1, 1.0], 4)
    assert not is_carried(later)


@pytest.mark.parametrize("runs", [slow(40)])
def test_the_stated_errors_of_a_carried_fit_are_honest(runs):
    errors = []
    for seed in range(runs):
        fit = fitted(Y[: N + 2], fitted(Y[:N], seed=seed), seed=seed)
        assert is_carried(fit)
        errors.append([fit.mean()[0], fit.mcse()[0], fit.log_evidence, fit.log_evidence_error])
    means, mcses, evidences, stated = np.transpose(errors)
    for values, own in ((means, mcses), (evidences, stated)):
        assert abs(np.log(values.std(ddof=1) / own.mean())) < 3 / np.sqrt(2 * runs)


def test_carrying_keeps_within_max_simulations(earlier, recwarn):
    needed = fitted(Y[: N + 2], earlier).n_simulations
    fit = infer(model_of(Y[: N + 2]), start=earlier, max_simulations=needed - 1, seed=1, progress=False)
    assert not is_carried(fit) and fit.n_simulations < needed


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.random() < 1e-6, lambda rng: rng.poisson(1e-6)], ids=["coin", "count"]
)
def test_a_fit_is_not_carried_past_a_rare_choice_that_no_draw_holds(draw):
    def readings(drift, rng, n):
        rare = draw(rng)
        return np.append(walk(drift + 1e-3 * rare, rng, 3), rng.normal(0, 1e-4**rare, n))

    def fit_of(new, start=None):
        model = Model.from_simulator(readings, prior=PRIOR, observed=np.append(Y[:3], new), args={"n": len(new)})
        return infer(model, start=start, seed=1, progress=False)

    new = np.array([4e-5, -1e-4])
    before = fit_of([])
    after = fit_of(new, before)
    gain = np.log(stats.norm.pdf(new).prod() + 1e-6 * stats.norm.pdf(new, 0, 1e-4).prod())
    assert not is_carried(after) and abs(after.log_evidence - before.log_evidence - gain) < 0.3
