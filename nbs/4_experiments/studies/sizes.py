"""Synthetic analyses whose size is a setting, each fitted in a process of its own.

python -m studies.sizes rows 1000000    prints a line of JSON
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from reabc_nb import infer


class Analysis(NamedTuple):
    simulator: Callable[..., np.ndarray]
    prior: dict[str, Any]
    truth: list[Any]  # the parameters that make the data

    def data(self) -> np.ndarray:
        return self.simulator(*self.truth, np.random.default_rng(1))


def covariates(n: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, 8))


def rows(n: int) -> Analysis:
    """A logistic regression with eight coefficients."""
    x = covariates(n)

    def outcomes(beta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(1, special.expit(x @ beta))

    return Analysis(outcomes, {"beta": stats.norm(np.zeros(8))}, [np.linspace(-1, 1, 8)])


def groups(n: int) -> Analysis:
    """A Poisson regression with an effect for each group of ten rows."""
    group = np.repeat(np.arange(n), 10)
    x = covariates(10 * n)[:, 0]

    def counts(level: float, slope: float, spread: float, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(rng.normal(level, spread, n)[group] + slope * x))

    return Analysis(counts, {"level": stats.norm(), "slope": stats.norm(), "spread": stats.halfnorm()}, [1, 0.3, 0.5])


def steps(n: int) -> Analysis:
    """An autoregression that is read with noise."""

    def readings(memory: float, shock: float, error: float, rng: np.random.Generator) -> np.ndarray:
        x, y = 0.0, np.empty(n)
        for t in range(n):
            x = rng.normal(memory * x, shock)
            y[t] = rng.normal(x, error)
        return y

    prior = {"memory": stats.uniform(), "shock": stats.halfnorm(), "error": stats.halfnorm()}
    return Analysis(readings, prior, [0.8, 0.5, 0.3])


ANALYSES = {make.__name__: make for make in (rows, groups, steps)}


def fitted(analysis: Analysis) -> dict[str, Any]:
    """The figures of one fit. Its time includes staging, and its memory is that of the whole process."""
    data = analysis.data()
    start = time.perf_counter()
    fit = infer(analysis.simulator, prior=analysis.prior, observed=data, seed=1, progress=False)
    seconds = time.perf_counter() - start
    gaps = np.abs(fit.mean() - np.hstack(analysis.truth)) / fit.std()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return {"seconds": seconds, "megabytes": megabytes, "gap": gaps.max(), "warnings": len(fit.warnings)}


if __name__ == "__main__":
    infer(lambda a, rng: rng.normal(a, 1, 1000), prior={"a": stats.norm()}, observed=np.zeros(1000), progress=False)
    print(json.dumps(fitted(ANALYSES[sys.argv[1]](int(sys.argv[2])))))
