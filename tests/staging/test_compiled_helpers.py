"""A helper that numba compiles is staged through its Python, however it is reached."""

import numba
import numpy as np
import pytest
from support import likelihood_of

X = np.arange(3.0)


@numba.njit
def line(a, x):
    return a * x


@numba.njit
def noisy(a):
    return np.random.normal(a, 1.0)


@numba.vectorize
def ramp(a, x):
    return a * x if x > 0 else 0.0


def drawing_inside(a, rng):
    return [noisy(a) for _ in X]


def mapped(a, rng):
    return rng.normal(list(map(line, [a] * 3, X)))


def vectorized(a, rng):
    return rng.normal(ramp(a, X))


def not_rewritten(a, rng):
    return rng.normal(line(slope := a, 1.0) + slope * X)


@pytest.mark.parametrize(
    "simulator", [drawing_inside, mapped, not_rewritten, pytest.param(vectorized, marks=pytest.mark.slow)]
)
def test_it_is_staged_once_for_all_parameters(simulator):
    assert not likelihood_of(simulator, X).restaged
