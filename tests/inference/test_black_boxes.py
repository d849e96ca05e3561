"""A simulator whose draws cannot be moved gets plain ABC; and a starved fit is wide, never narrow."""

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, assert_same, slow

from reabc_nb import ABCWarning, infer

QUIET = {"seed": 1, "progress": False}
SEALED = eval("lambda seed, mu, n: np.random.default_rng(seed).normal(mu, 1, n)")  # stands for another program
EXACT = stats.norm(12 / 10.25, 10.25**-0.5)


def by_seed(mu, rng):
    x = SEALED(int(rng.integers(2**31)), mu, 10)
    return [x.mean(), 1000 * x.std()]


def assert_near(fit):
    assert abs(fit.mean()[0] - EXACT.mean()) < 5 * fit.mcse()[0] and abs(fit.std()[0] / EXACT.std() - 1) < 5 / np.sqrt(
        2 * fit.ess[0]
    )


def test_a_seed_is_recognised_and_the_answer_is_adjusted(plain, tmp_path):
    options = {"prior": PRIOR, "observed": [1.2, 900], "max_simulations": 6000, "workers": 1, **QUIET}
    assert_near(fit := infer(by_seed, **options, checkpoint=tmp_path / "run"))
    assert "black box" in fit.summary() and fit.n_simulations <= 6000
    assert_same(infer(by_seed, **options, checkpoint=tmp_path / "run"), fit)
    with pytest.raises(ValueError, match="no draws to replay"):
        fit.simulate(1)


@pytest.mark.slow
def test_the_evidence_of_a_black_box_is_within_its_error():
    fit = infer(
        lambda mu, rng: rng.normal(mu, 1, 10).mean(),
        prior=PRIOR,
        observed=1.2,
        trace=False,
        max_simulations=50_000,
        **QUIET,
    )
    assert_near(fit)
    assert abs(fit.log_evidence_density - stats.norm.logpdf(1.2, 0, 4.1**0.5)) < 3 * fit.log_evidence_error < 0.5


def test_randomness_that_cannot_even_be_seeded():
    hidden = iter(np.random.default_rng(0).normal(size=10**5).tolist())
    with pytest.warns(ABCWarning, match="cannot be repeated"):
        fit = infer(lambda mu: mu + next(hidden) / 10**0.5, prior=PRIOR, observed=1.2, max_simulations=6000, **QUIET)
    assert_near(fit)


def test_data_beyond_the_simulations_are_not_extrapolated_to(plain):
    with pytest.warns(ABCWarning, match="outside the range of the simulations"):
        infer(by_seed, prior=PRIOR, observed=[1.2, 9000], max_simulations=3000, workers=1, **QUIET)


@pytest.mark.parametrize("options", [{"trace": False}, slow({"condition": False})], ids=["black box", "annealing"])
@pytest.mark.parametrize("budget", [1000, slow(20_000)])
def test_a_starved_fit_is_never_narrow(options, budget):
    def walk(mu, rng):
        return np.cumsum(rng.normal(mu, 1, 60)) + rng.normal(0, 0.01, 60)

    with pytest.warns(ABCWarning, match="may not be the true posterior"):
        fit = infer(
            walk, prior=PRIOR, observed=walk(1.0, np.random.default_rng(0)), max_simulations=budget, **options, **QUIET
        )
    assert fit.std()[0] > 0.7 * 60**-0.5


def test_a_limit_of_time_does_not_cut_the_simulations_that_were_asked_for(plain, monkeypatch):
    monkeypatch.setattr("reabc_nb.inference._black_box.COMFORTABLE", 0.01)
    fit = infer(by_seed, prior=PRIOR, observed=[1.2, 900], max_simulations=8000, max_seconds=600, workers=1, **QUIET)
    assert 7000 < fit.n_simulations <= 8000
