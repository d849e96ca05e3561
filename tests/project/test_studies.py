"""The harness and the simulators that the experiments share."""

import re

import numpy as np
import pytest
from scipy import integrate, stats

from reabc_nb import joint_smc
from reabc_nb.models import half_normal
from studies.harness import Study, measure_fit, ratio, rms, spread
from studies.sbibm_tasks import _hunting, _path, _spreading, tasks
from studies.textbook import FLOW, problems


def test_a_run_in_the_table_is_not_repeated(tmp_path):
    calls = []
    for x in (2, 3, 2):
        row = Study(tmp_path / "squares.jsonl").run(lambda x: calls.append(x) or {"square": x * x}, x=x)
    assert calls == [2, 3] and row["square"] == 4


def test_a_fit_is_measured_with_its_schedule():
    row = measure_fit(joint_smc, half_normal([1.0, 2.0]), tolerance=1, seed=1, schedule=True)
    assert row["reached"] == row["at_tolerance"][-1] == 1


def test_the_interval_of_a_ratio_of_normal_spreads_is_near_the_exact_one():
    wide, narrow = np.outer([3, 1], stats.norm.ppf((np.arange(100) + 0.5) / 100))
    found = np.array(re.findall(r"[\d.]+", ratio(spread, wide, narrow)), float)
    assert np.allclose(found, 3 * np.sqrt(stats.f.ppf([0.5, 0.025, 0.975], 99, 99)), rtol=0.04)
    assert np.isclose(rms([1, -7]), 5)


def test_the_textbook_simulators_give_the_shapes_of_their_data():
    for problem in problems().values():
        middle = np.array([law.median() for law in problem.prior.values()])
        assert problem.simulator(middle, np.random.default_rng(0)).shape == problem.observed.shape
    assert FLOW.sum() == 91_935


def test_the_tasks_of_sbibm_have_their_published_sizes():
    rng = np.random.default_rng(0)
    sizes = [x.simulator(x.prior["theta"].rvs(random_state=rng), rng, **x.args).size for x in tasks().values()]
    assert sizes == [10, 10, 2, 2, 8, 100, 10, 100, 10, 20]


@pytest.mark.parametrize(
    ("slope", "theta", "start", "gap", "steps"),
    [(_spreading, [0.8, 0.15], [1 - 1e-6, 1e-6], 17.0, 68), (_hunting, [0.9, 0.1, 1.2, 0.1], [30.0, 1.0], 2.1, 42)],
)
def test_the_differential_equations_agree_with_scipy(slope, theta, start, gap, steps):
    exact = integrate.odeint(lambda s, _: slope(theta, *s), start, gap * np.arange(10), (), rtol=1e-11, atol=1e-15)
    assert np.allclose(_path(slope, np.array(theta), *start, gap, steps), exact.T, rtol=1e-3, atol=0)
