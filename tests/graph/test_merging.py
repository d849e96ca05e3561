"""Rows that repeat are merged, and the likelihood and its gradient stay as they were."""

import numpy as np
import pytest
from scipy import special, stats
from support import likelihood_of

from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._derivatives import gradient
from reabc_nb.graph._filtering import run

N = 2000
SOURCE = np.random.default_rng(0)
GROUP = SOURCE.integers(5, size=N)
FLAG = SOURCE.integers(2, size=N)
DOSE = SOURCE.uniform(size=N)
PRIOR = {"b": stats.norm(np.zeros(5)), "s": stats.lognorm(0.3)}
THETA = np.array([0.3, -0.5, 0.1, 0.8, -0.2, 1.2])

CASES = {  # each law, and the most rows that it should take
    "normal": (lambda b, s: stats.norm(b[GROUP] + s * FLAG, s + FLAG), 20),
    "coins": (lambda b, s: stats.bernoulli(special.expit(b[GROUP] + s * FLAG)), 20),
    "counts": (lambda b, s: stats.poisson(s * np.exp(b[GROUP])), 100),
    "one dose each": (lambda b, s: stats.norm(b[GROUP] + s * DOSE, s), N),
    "heavy tails": (lambda b, s: stats.t(4, b[GROUP], s), N),
    "far from 0": (lambda b, s: stats.norm(1e9 + b[GROUP], s), N),
}


@pytest.mark.parametrize("law, most_rows", CASES.values(), ids=CASES)
def test_merged_rows_against_scipy(law, most_rows):
    y = law(THETA[:5], THETA[5]).rvs(random_state=1)

    def exact(theta):
        frozen = law(theta[:5], theta[5])
        return np.sum(frozen.logpmf(y) if hasattr(frozen.dist, "pmf") else frozen.logpdf(y))

    likelihood = likelihood_of(lambda b, s, rng: law(b, s).rvs(random_state=rng), y, PRIOR)
    weights = likelihood.found.weights
    code = assemble(weights, gradient(weights, list(map(likelihood.run.stage.graph.input, range(6)))))
    theta = THETA + 0.1
    [[height, *slopes]] = run(code, theta[None])
    rises = [exact(theta + step) - exact(theta - step) for step in 1e-3 * np.eye(6)]
    assert height == pytest.approx(exact(theta), rel=1e-9)
    assert slopes == pytest.approx(np.array(rises) / 2e-3, rel=1e-3, abs=0.1)
    longest = max(step.ports.length for step in code.plan.steps if hasattr(step, "ports"))
    assert most_rows / 2 < longest if most_rows == N else longest <= most_rows
