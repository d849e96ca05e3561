"""A traced simulator draws what NumPy would, and the rewriting changes nothing that it computes."""

from collections import Counter, defaultdict, namedtuple

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, Y, assert_exact, from_text, normal_exact, run, slow

from reabc_nb import ABCWarning, Model, infer
from reabc_nb.compiler._generator import twin_generator
from reabc_nb.core._model import program_of
from reabc_nb.inference._annealing import Annealing
from reabc_nb.trace._tracer import PythonTracer

DRAWS = [
    "normal(1, 2, n)",
    "standard_normal(n)",
    "uniform(-1, 3, n)",
    "random(n)",
    "exponential(2, n)",
    "lognormal(0.3, 0.5, n)",
    "gamma(0.4, 2, n)",
    "chisquare(3, n)",
    "beta(0.7, 3, n)",
    "standard_t(2.5, n)",
    "standard_cauchy(n)",
    "laplace(1, 2, n)",
    "logistic(1, 2, n)",
    "gumbel(1, 2, n)",
    "weibull(1.7, n)",
    "rayleigh(2, n)",
    "pareto(3, n)",
    "poisson(70, n)",
    "binomial(12, 0.8, n)",
    "negative_binomial(2.5, 0.3, n)",
    "geometric(0.2, n)",
    "integers(2, 9, n)",
    "choice(np.array([4.0, 1, 7]), n, p=np.array([0.2, 0.5, 0.3]))",
    "multinomial(9, np.array([0.2, 0.5, 0.3]), n)[:, 1]",
    "multivariate_normal(np.array([1.0, 2]), np.array([[1, 0.8], [0.8, 2]]), n).sum(axis=1)",
    "dirichlet(np.array([1.0, 2, 3]), n)[:, 1]",
    "wald(1.0, 2.0, n)",
]


def simulations(program, n):
    return [program.simulate(np.zeros(1), program.fresh_u(key)) for key in range(n)]


@pytest.mark.parametrize("draw", DRAWS)
def test_each_method_has_numpys_law(draw, plain, tmp_path):
    simulator = from_text(f"def simulator(theta, rng, n=500): return rng.{draw}", tmp_path / "one.py")
    program = program_of(Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros(500)))
    theirs = simulator(None, np.random.default_rng(0), 20_000)
    for form in (program, program.reparameterised()):  # fresh draws, and quantiles of stored normals
        assert stats.ks_2samp(np.ravel(simulations(form, 12)), theirs).pvalue > 1e-4


@pytest.mark.parametrize("draws", [DRAWS[-5:-1], slow(DRAWS)], ids=["vectors", "all"])
def test_every_method_compiles_and_passes_the_audit(draws, tmp_path):
    lines = "".join(f"    x[{i}] = rng.{draw}\n" for i, draw in enumerate(draws))
    text = f"def simulator(theta, rng, n=2):\n    x = np.empty(({len(draws)}, n))\n{lines}    return x"
    simulator = from_text(text, tmp_path / "every.py")
    model = Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros((len(draws), 2)))
    assert model.compiled and not program_of(model).refusal
    assert model.describe().count("kept or redrawn whole") == text.count("wald")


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


def generated(rng):
    """A random program. Each draw has its own constant, by which a replay can know it."""
    constants = iter(1 + np.arange(1, 999) / 1000)

    def draw(size=""):
        first = {"normal": "0.1 * x, ", "uniform": "-1, ", "laplace": "0, "}
        method = rng.choice([*first, "exponential", "poisson"])
        return f"rng.{method}({first.get(method, '')}{next(constants):.3f}{size})"

    def term(depth):
        forms = [
            "{} + {}",
            "{} - {}",
            "0.3 * ({})",
            "({}) / 3",
            "-({})",
            "np.exp(0.1 * ({}))",
            "abs({})",
            "helper({}, rng)",
        ]
        if depth == 0:
            return rng.choice([draw(), draw(), "theta[0]", "np.tanh(x)", "noise[i]"])
        return rng.choice([*forms, "({} if x > 0 else {})"]).format(term(depth - 1), term(rng.integers(depth)))

    def block(depth):
        simple = [f"x = {term(2)}", f"x += {term(1)}", f"x -= {draw()}", f"v = 0.5 * v + {draw(', 3')}"]
        simple += [f"v = x + np.cumsum({draw(', 3')})", f"v[i] += {term(1)}"]
        heads = ["for i in range(3):", f"if {draw()} < 0.8:", f"while rng.uniform(0, {next(constants):.3f}) < 0.4:"]
        for line in rng.choice(simple + heads * (depth > 0), 3):
            yield line
            yield from (f"    {inner}" for inner in (block(depth - 1) if line.endswith(":") else ()))
            yield "x = min(max(x, -5.0), 5.0)"

    start = ["x, v, i = 0.0, np.zeros(3), 0", "noise = rng.normal(0, 0.5, 3)"]
    body = "\n    ".join([*start, *block(2), "return np.tanh(np.append(v, x)) + rng.normal(0, 0.25, 4)"])
    return f"def helper(x, rng):\n    return 0.5 * x + rng.normal(0, 0.75)\ndef simulator(theta, rng):\n    {body}"


@pytest.mark.parametrize("seed", range(25))
def test_replaying_a_generated_programs_draws_through_the_original(seed, plain, tmp_path, monkeypatch):
    simulator = from_text(generated(np.random.default_rng(seed)), tmp_path / "generated.py")
    program = program_of(Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros(4)))
    recorded, used = defaultdict(list), Counter()

    def place(method, arguments):
        return method, arguments[method in ("normal", "uniform", "laplace")]

    def recording(method, real):
        def record(rng, *arguments):
            recorded[place(method, arguments)].append(x := real(rng, *arguments))
            return x

        return record

    class Replay:
        def __getattr__(self, method):
            def replay(*arguments):
                used[place(method, arguments)] += 1
                return recorded[place(method, arguments)][used[place(method, arguments)] - 1]

            return replay

    for method in ("normal", "uniform", "laplace", "exponential", "poisson"):
        monkeypatch.setattr(PythonTracer, method, recording(method, getattr(PythonTracer, method)))
    for key in range(5):
        recorded.clear(), used.clear()
        np.testing.assert_array_equal(program.simulate([0.7], program.fresh_u(key)), simulator([0.7], Replay()))
        assert used == {place: len(draws) for place, draws in recorded.items()}


@pytest.mark.parametrize("seed", range(4))
def test_a_moved_particle_of_a_generated_program_replays_to_its_own_distance(seed, plain, tmp_path, monkeypatch):
    simulator, record, held = (
        from_text(generated(np.random.default_rng(seed)), tmp_path / "moved.py"),
        Annealing.record,
        [],
    )
    monkeypatch.setattr(
        Annealing, "record", lambda self, step: (record(self, step), held.append(self.islands.still_hold(1.0)))
    )
    with pytest.warns(ABCWarning):
        infer(simulator, prior=PRIOR, observed=np.zeros(4), max_simulations=2000, seed=1, progress=False)
    assert held and all(held)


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


def test_describe_shows_each_place_and_what_is_held(plain):
    def growth(theta, rng):
        size, counts = 1.0, []
        while len(counts) < 3:
            size = size * np.exp(theta[0] + rng.normal(0, 0.1))
            counts.append(rng.poisson(size) + rng.zipf(3))
        return counts

    text = Model.from_simulator(growth, prior=PRIOR, observed=Y).describe()
    assert all(part in text for part in ("plain Python", "growth, line", "held as size * np.exp(", "redrawn whole"))


def test_a_field_with_the_name_of_a_draw_stays_a_field():
    rates = namedtuple("Rates", "beta gamma")(2.0, 0.5)
    assert Model(lambda theta, u: theta[0] + rates.beta * rates.gamma * u, prior=PRIOR, observed=Y, latent=3).compiled


def endless(theta, rng):
    x = 0.0
    while theta[0] > 5 or x == 0:
        x += rng.random()
    return x + theta[0]


def test_endless_draws_are_an_error_that_names_the_place_and_the_limit():
    with pytest.raises(RuntimeError, match=r"without end, at rng.random\(\) \(endless, line \d+\).*mu=.*50,000,000"):
        run("abc_smc", Model.from_simulator(endless, prior=PRIOR, observed=[5.0]), tolerance=0.1)
