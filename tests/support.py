"""Small models with exact answers, and the statistical check that every sampler must pass."""

import importlib.util
import os
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from scipy import stats

import reabc_nb
from reabc_nb import Model
from reabc_nb.core._deriving import derive_likelihood
from reabc_nb.core._model import program_of
from reabc_nb.inputs._data import read_data
from reabc_nb.inputs._observations import Rule
from reabc_nb.inputs._recipe import new_problem, new_recipe

SIZES = {
    "smc2": {"n_theta": 300, "n_u": 16},
    "abc_smc": {"n_theta": 600},
    "joint_smc": {"n_theta": 800},
    "abc_mcmc": {},
    "re_abc_mcmc": {"n_u": 16},
}
SAMPLERS = list(SIZES)
SMC = SAMPLERS[:3]
Y = np.array([0.8, 2.1, 1.2])
PRIOR = {"mu": stats.norm(0, 2)}


def run(sampler, model, **options):
    return getattr(reabc_nb, sampler)(
        model, **{"seed": 1, "progress": False, "workers": 1, **SIZES[sampler], **options}
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# The chains reuse the moves of the SMC samplers, and take several times as long.
CHAINS_SLOW = [*SMC, *map(slow, SAMPLERS[3:])]


def sized(quick, long):
    """Run a test on a few fixed examples, and behind `slow` on many new ones."""
    options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    fixed = settings(max_examples=quick, derandomize=True, phases=[Phase.generate], **options)
    many = settings(max_examples=int(long * float(os.environ.get("GENERATED", 1))), **options)
    return pytest.mark.parametrize("size", [fixed, pytest.param(many, marks=pytest.mark.slow)], ids=["quick", "long"])


def likelihood_of(simulator, observed, prior=None, missing="skip", args=None):
    """The likelihood that conditioning finds. By default the one parameter is `a`, between 0.1 and 0.9."""
    recipe = new_recipe(
        simulator, "rng", None, prior or {"a": stats.uniform(0.1, 0.8)}, "gaussian", Rule(missing=missing)
    )
    return derive_likelihood(new_problem(recipe, read_data(observed, "observed"), args))


def shift(theta, u):
    return theta[0] + u


@cache
def normal_mean(kernel="uniform"):
    return Model(shift, prior=PRIOR, observed=Y, latent=len(Y), kernel=kernel)


def normal_likelihood(mu, tolerance, kernel="uniform", y=Y):
    """The ABC likelihood of x = mu + u."""
    squares = ((np.asarray(mu)[..., None] - y) ** 2).sum(axis=-1)
    if kernel == "uniform":
        return stats.ncx2.cdf(tolerance**2, len(y), squares)
    return (1 + tolerance**-2) ** (-len(y) / 2) * np.exp(-squares / 2 / (1 + tolerance**2))


def on_grid(points, masses):
    """The mean, sd and log evidence from prior mass times likelihood at each point."""
    points, weights = points.reshape(len(masses), -1), masses / masses.sum()
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2), np.log(masses.sum())


def normal_exact(tolerance, kernel="uniform", factor=lambda mu: 1):
    mu = np.arange(-9.999, 10, 0.002)
    return on_grid(mu, PRIOR["mu"].pdf(mu) * 0.002 * normal_likelihood(mu, tolerance, kernel) * factor(mu))


def assert_centred(errors, precision, what):
    """The errors of independent runs average zero, to a standard error small enough for that to mean something.

    With 16 runs, a correct sampler exceeds 5.5 standard errors once in 16,000 checks.
    """
    mean, se = np.mean(errors, axis=0), stats.sem(errors, axis=0)
    assert np.all(se < precision), f"{what} is too noisy to test: standard error {se}"
    assert np.all(np.abs(mean) <= 5.5 * se), f"{what} is biased: {mean} with standard error {se}"


def assert_exact(sampler, model, exact, **options):
    """Sixteen fits agree with the exact (mean, sd, log evidence)."""
    mean, sd, log_evidence = exact
    fits = [run(sampler, model, seed=seed, **options) for seed in range(16)]
    assert_centred([(fit.mean() - mean) / sd for fit in fits], 0.06, "the mean")
    assert_centred([fit.weights @ ((fit.theta - mean) / sd) ** 2 - 1 for fit in fits], 0.1, "the variance")
    if sampler in SMC:
        assert_centred([np.expm1(fit.log_evidence - log_evidence) for fit in fits], 0.1, "the evidence")
        misses = [(fit.log_evidence - log_evidence) / fit.log_evidence_error for fit in fits]
        assert np.sum(np.square(misses)) < 2**2 * stats.chi2.isf(1e-3, 16), "its error is not good to a factor of two"
    return fits


def assert_same(first, second):
    """Two fits are equal, bit for bit, in all but their timing."""
    for name in ("theta", "weights", "history", "ess"):
        assert getattr(first, name).tobytes() == getattr(second, name).tobytes(), name
    assert (first.tolerance, first.stop_reason) == (second.tolerance, second.stop_reason)
    np.testing.assert_equal(first.log_evidence, second.log_evidence)


def assert_true(fit, mean, sd):
    """One fit claims the true posterior, and is within five standard errors of it, plus 0.05 sd for its tolerance."""
    assert fit.stop_reason == "posterior" and fit.ess.min() > 60
    assert np.all(np.abs(fit.mean() - mean) < 5 * fit.mcse() + 0.05 * np.asarray(sd)), fit.mean()
    assert np.all(np.abs(fit.std() / sd - 1) < 5 / np.sqrt(fit.ess) + 0.05), fit.std()


def from_text(text, path):
    """The function `simulator` of a module with this text."""
    path.write_text("import numpy as np\n" + text)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.simulator


def distance_at(model, theta, u):
    return program_of(model).distances(np.array([theta], float), np.array([u], np.float32))[0]
