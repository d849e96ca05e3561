"""A saved `u` stands for the same simulation as it did in format 3. The outputs here are that release's."""

import numpy as np
import pytest
from scipy import stats

from reabc_nb import Model
from reabc_nb.core._model import program_of


def array_and_number(a, rng):
    return a + rng.normal(size=2) + rng.normal()


def two_laws(a, rng):
    return np.array([a * rng.normal() + rng.exponential(), a + (rng.random() < rng.beta(1, 2))])


def drawn_ahead(a, rng):
    noise = rng.normal(0, 1, 2)
    x = np.zeros(2)
    for t in range(2):
        x[t] = np.sin(rng.normal()) + (np.cos(rng.normal()) + a * noise[t])
    return x


def bare(rng):
    return rng.normal()


def doubled(rng):
    return 2 * rng.normal()


def helpers(a, rng):
    return np.array([rng.normal(a) + doubled(rng), bare(rng)])


@pytest.mark.parametrize(
    ("simulator", "fresh", "stored"),
    [
        (array_and_number, [2.76618, -0.73148], [1.68259, 1.75042]),
        (two_laws, [0.22172, 0.7], [2.24574, 1.7]),
        (drawn_ahead, [-0.45769, 2.50948], [0.76051, 1.08775]),
        (helpers, [1.75181, -0.41712], [1.89154, 0.84147]),
    ],
)
def test_the_draws_keep_their_order_and_their_nodes(simulator, fresh, stored, plain):
    program = program_of(Model.from_simulator(simulator, prior={"a": stats.norm()}, observed=np.zeros(2)))
    for form, expected in ((program, fresh), (program.reparameterised(), stored)):
        u = np.sin(1.0 + np.arange(form.layout.n_z))
        np.testing.assert_allclose(form.simulate(np.array([0.7]), u), expected, atol=1e-5)
