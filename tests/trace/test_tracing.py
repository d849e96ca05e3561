"""Traced simulators of several kinds give the exact ABC posterior."""

from collections import namedtuple

import numpy as np
import pytest
from support import PRIOR, Y, assert_exact, from_text, normal_exact, run, slow

from reabc_nb import Model
from reabc_nb.compiler._seeding import twin_generator
from reabc_nb.core._model import program_of


@pytest.mark.slow
def test_a_black_box_and_its_twin_draw_alike(tmp_path):
    """Otherwise the audit would take every black box that used the method for a faulty one."""
    draws = ["binomial(400, 0.4", "poisson(30.0", "gamma(0.5, 2.0", "negative_binomial(2.5, 0.4", "zipf(2.5"]
    calls = [f"rng.{draw}, 40)" for draw in draws]
    lines = "".join(f"    x[{i}] = {call}\n" for i, call in enumerate(calls))
    text = f"def simulator(theta, rng):\n    x = np.empty(({len(calls)}, 40))\n{lines}    return x"
    simulator = from_text(text, tmp_path / "box.py")
    model = Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros((len(calls), 40)), trace=False)
    assert model.compiled
    np.testing.assert_allclose(program_of(model).simulate([0.0], np.ones(1)), simulator(None, twin_generator(1)))


def noise():
    return np.random.randn(3)


def with_global_draws(theta):
    return theta[0] + 0.6 * noise() + np.random.normal(0, 0.8, size=3)


def with_an_opaque_draw(theta, rng):
    return rng.permutation(theta[0] + rng.standard_normal(3))


@pytest.mark.parametrize("simulator", [with_global_draws, slow(with_an_opaque_draw)])
def test_smc2_moves_traced_draws_to_the_exact_answer(simulator):
    model = Model.from_simulator(simulator, prior=PRIOR, observed=Y)
    fits = assert_exact("smc2", model, normal_exact(1.5), tolerance=1.5, n_u=4)
    assert model.compiled and np.isfinite(fits[0].history["inner_acceptance"]).all()


def test_describe_shows_each_place_and_how_it_is_moved(plain):
    def growth(theta, rng):
        size, counts = 1.0, []
        while len(counts) < 3:
            size = size * np.exp(theta[0] + rng.normal(0, 0.1))
            counts.append(rng.poisson(size) + rng.zipf(3))
        return counts

    model = Model.from_simulator(growth, prior=PRIOR, observed=Y)
    assert not model.compiled
    text = model.describe()
    assert all(part in text for part in ("plain Python", "growth, line", "nudged", "redrawn whole"))


def test_a_field_with_the_name_of_a_draw_stays_a_field():
    rates = namedtuple("Rates", "beta gamma")(2.0, 0.5)
    assert Model(lambda theta, u: theta[0] + rates.beta * rates.gamma * u, prior=PRIOR, observed=Y, latent=3).compiled


def endless(theta, rng):
    x = 0.0
    while theta[0] > 5 or x == 0:
        x += rng.random()
    return x + theta[0]


def test_endless_draws_are_an_error_that_names_the_place_and_the_limit():
    with pytest.raises(RuntimeError, match=r"without end, at rng.random\(\) \(endless, line \d+\).*50,000,000.*mu="):
        run("abc_smc", Model.from_simulator(endless, prior=PRIOR, observed=[5.0]), tolerance=0.1)
