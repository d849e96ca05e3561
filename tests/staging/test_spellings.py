"""However a model is spelt, it has one posterior; and a staged twin stands for a simulator that numba refuses."""

import itertools
import textwrap
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import PRIOR, Y, assert_same, assert_true, from_text, normal_exact, run, sized

from reabc_nb import Model, infer
from reabc_nb.core._building import build_program
from reabc_nb.core._model import problem_of

QUIET, FILES = {"seed": 1, "progress": False, "workers": 1}, itertools.count()

# Each datum is a hidden N(mu, 0.6) level plus N(0, 0.8) noise, so it is N(mu, 1).
DRAWS = [
    "rng.normal({m}, {s})",
    "rng.normal(loc={m}, scale={s}, size=1)[0]",
    "{m} + {s} * rng.standard_normal()",
    "np.random.randn() * {s} + {m}",
    "stats.norm.rvs({m}, {s}, random_state=rng)",
    "stats.norm({m}, {s}).rvs(random_state=rng)",
    "stats.norm.rvs(loc={m}, scale={s})",
    "random.gauss({m}, {s})",
    "np.log(rng.lognormal({m}, {s}))",
]
LOOPS = [
    "x = [{y} for level in [{level} for _ in range(3)]]",
    "x = np.empty(3)\nfor i in range(3):\n    level = {level}\n    x[i] = {y}",
    "x = []\nwhile len(x) < 3:\n    level = {level}\n    x.append({y})",
    "state, x = {{}}, []\nfor _ in 'abc':\n    level = state['level'] = {level}\n    x += [{y}]",
]
STREAMS = ["", "rng = rng or np.random", "if rng is None:\n    rng = np.random.default_rng()"]
FORMS = {
    "x": Y,
    "np.array(x)[None]": Y[None],
    "{'y': np.array(x), 'mean': mu}": {"y": Y},
    "pd.DataFrame({'y': x})['y']": Y,
}
HOLDERS = [
    "def simulator(mu, rng=None):\n{one}",
    "def helper(mu, rng):\n{one}\nsimulator = lambda theta, rng: helper(theta['mu'], rng)",
    "class A:\n    def run(self, mu, rng=None):\n{two}\nsimulator = A().run",
    "class A:\n    def __call__(self, parameters, rng=None):\n        mu = parameters['mu']\n{two}\nsimulator = A()",
    "class A:\n    def __init__(self, rng):\n        self.rng = rng\n    def run(self, mu):\n        rng = self.rng\n"
    "{two}\ndef simulator(mu, rng):\n    return A(rng).run(mu)",
]


@st.composite
def spellings(draw):
    """The text of a module, and the data in the form that its simulator returns."""
    level, y, loop, stream, form, holder = (
        draw(st.sampled_from(list(options))) for options in (DRAWS, DRAWS, LOOPS, STREAMS, FORMS, HOLDERS)
    )
    loop = loop.format(level=level.format(m="mu", s=0.6), y=y.format(m="level", s=0.8))
    body = f"{stream}\n{loop}\nreturn {form}"
    text = holder.format(one=textwrap.indent(body, " " * 4), two=textwrap.indent(body, " " * 8))
    return "import random\nimport pandas as pd\nfrom scipy import stats\n" + text + "\n", FORMS[form]


@sized(12, 200)
def test_every_spelling_has_the_same_posterior_and_evidence(size, tmp_path):
    log_evidence = stats.multivariate_normal(cov=4 + np.eye(3)).logpdf(Y)

    @size
    @given(spellings())
    def check(spelling):
        simulator = from_text(spelling[0], tmp_path / f"spelling{next(FILES)}.py")
        assert_true(fit := infer(simulator, prior=PRIOR, observed=spelling[1], **QUIET), Y.sum() / 3.25, 3.25**-0.5)
        assert fit.tolerance == 0 and abs(fit.log_evidence - log_evidence) < 5 * fit.log_evidence_error

    check()


class Survey:
    """Three N(mu, 1) numbers, with all that numba refuses: a class, a dict, SciPy, and a branch on a draw."""

    def __init__(self, rng):
        self.rng, self.rows = rng, []

    def visit(self, mu):
        level = stats.norm(mu, 0.6).rvs(random_state=self.rng)
        error = self.rng.normal(0, 0.8) if self.rng.random() < 0.3 else 0.8 * self.rng.standard_normal()
        self.rows.append({"level": level, "y": level + error})


def surveyed(mu, rng, n):
    survey = Survey(rng)
    for _ in range(n):
        survey.visit(mu)
    levels = [row["level"] for row in survey.rows]
    return {"y": np.array([row["y"] for row in survey.rows]), "first": levels[0]}


@cache
def twin():
    return Model.from_simulator(surveyed, prior=PRIOR, observed={"y": Y}, args={"n": 3}, kernel="gaussian")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["smc2", "joint_smc"])
def test_the_papers_samplers_run_a_twin_and_can_replay_it(sampler):
    assert twin().compiled and "Run from its graph" in twin().describe()
    fit, (mean, sd, log_evidence) = run(sampler, twin(), tolerance=0.3), normal_exact(0.3, "gaussian")
    assert abs(fit.mean() - mean) < 5 * fit.mcse() and abs(fit.std() / sd - 1) < 5 / np.sqrt(fit.ess)
    assert abs(fit.log_evidence - log_evidence) < 5 * fit.log_evidence_error
    base, longer = fit.simulate(100, keep=["levels"], seed=0), fit.simulate(100, args={"n": 4}, seed=0)
    assert np.sqrt(np.mean((base["y"] - Y) ** 2)) < 0.4 and np.array_equal(base["levels"][:, 0], base["first"])
    np.testing.assert_allclose(longer["y"][:, :3], base["y"])


@pytest.mark.slow
def test_abc_runs_a_simulator_that_has_a_twin():
    assert_true(infer(twin(), condition=False, **QUIET), Y.sum() / 3.25, 3.25**-0.5)


@pytest.mark.slow
def test_a_checkpoint_that_was_written_without_a_twin_resumes_without_it(tmp_path):
    plain, options = build_program(problem_of(twin()), twin=False), {"n_theta": 30}
    assert not plain.compiled
    for name in "ab":
        run("abc_smc", plain, tolerance=3, checkpoint=tmp_path / name, **options)
    assert_same(
        run("abc_smc", twin(), tolerance=2, checkpoint=tmp_path / "a", **options),
        run("abc_smc", plain, tolerance=2, checkpoint=tmp_path / "b", **options),
    )
