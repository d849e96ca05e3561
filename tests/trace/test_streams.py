"""Simulators that draw inside generators, or from the global streams, and whose output has a random length.

Each gives the times of a Poisson process, so the ABC posterior given their number is known.
"""

import gc
import random

import numpy as np
import pytest
import simpy
from scipy import stats
from support import assert_same, on_grid, run

from reabc_nb import Model
from reabc_nb.compiler._freezing import digest
from reabc_nb.compiler._watching import global_streams
from reabc_nb.core._model import black_box_of

END = 4.0
PRIOR = {"rate": stats.gamma(3, scale=0.5)}
OBSERVED = np.linspace(0.2, 3.8, 10)


def arrivals(rate, rng):
    now = 0.0
    while True:
        now += rng.exponential(1 / rate)
        yield now


def from_a_generator(rate, rng):
    times = []
    for now in arrivals(rate, rng):
        if now > END:
            break
        times.append(now)
    return np.array(times)


def customer(env, desk, rng):
    with desk.request() as turn:
        yield turn
        yield env.timeout(rng.exponential(0.5))


def street(env, rate, times, rng):
    desk = simpy.Resource(env)
    while True:
        yield env.timeout(rng.exponential(1 / rate))
        times.append(env.now)
        env.process(customer(env, desk, rng))


def simpy_on_rng(rate, rng):
    env, times = simpy.Environment(), []
    env.process(street(env, rate, times, rng))
    env.run(until=END)
    return times


class Shop:
    def __init__(self, wait):
        self.env, self.wait, self.times = simpy.Environment(), wait, []
        self.env.process(self.serve())
        self.env.run(until=END)

    def serve(self):
        try:
            while True:
                yield self.env.timeout(self.wait())
                self.times.append(self.env.now)
        finally:  # reached only when the abandoned process is collected
            self.closed_after = self.wait()


def simpy_on_random(rate):
    return Shop(lambda: random.expovariate(rate)).times


def numpy_stream(rate):
    return np.sort(np.random.uniform(0, END, np.random.poisson(rate * END)))


def count(times):
    return np.array([1.0 * len(times)])


def model_of(simulator, trace=True):
    return Model.from_simulator(simulator, prior=PRIOR, observed=OBSERVED, summary=count, trace=trace)


@pytest.mark.parametrize(("simulator", "trace"), [(simpy_on_rng, True), (simpy_on_random, True), (numpy_stream, False)])
def test_a_fit_repeats_itself_and_leaves_the_process_alone(simulator, trace, plain):
    gc.collect()
    before = digest(global_streams()), gc.isenabled()
    model = model_of(simulator, trace)
    first, second = (run("smc2", model, n_theta=50, n_u=2, tolerance=3.5) for _ in range(2))
    gc.collect()
    assert (digest(global_streams()), gc.isenabled()) == before
    assert_same(first, second)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:numba cannot compile")
@pytest.mark.parametrize(
    ("sampler", "simulator", "trace"),
    [
        ("smc2", from_a_generator, True),
        ("smc2", simpy_on_rng, True),
        ("smc2", simpy_on_random, True),
        ("smc2", numpy_stream, False),
        ("joint_smc", simpy_on_random, True),
    ],
)
def test_the_abc_posterior_is_exact(sampler, simulator, trace):
    rates = np.arange(0.005, 12, 0.01)
    within_one = sum(stats.poisson.pmf(len(OBSERVED) + k, rates * END) for k in (-1, 0, 1))
    mean, sd, log_evidence = on_grid(rates, 0.01 * PRIOR["rate"].pdf(rates) * within_one)
    inner = {"n_u": 4} if sampler == "smc2" else {}
    fit = run(sampler, model_of(simulator, trace), tolerance=1.5, n_theta=400, **inner)
    assert fit.ess.min() > 100
    assert abs(fit.mean() - mean) < 5 * fit.mcse()
    assert abs(fit.std() / sd - 1) < 5 / np.sqrt(fit.ess)
    assert abs(fit.log_evidence - log_evidence) < 5 * fit.log_evidence_error


OWN = np.random.default_rng(0)


def own_generator(rate):
    return OWN.uniform(0, END, OWN.poisson(rate * END))


def test_a_generator_of_its_own_is_traced_rather_than_taken_on_trust(plain):
    program = black_box_of(model_of(own_generator))
    assert program.way.rewritten and not program.cautions


@pytest.mark.slow
def test_compiled_draws_from_numpys_stream_are_still_audited():
    program = black_box_of(model_of(numpy_stream))
    assert program.compiled and program.comparable
