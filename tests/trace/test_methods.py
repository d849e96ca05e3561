"""Every traced method against NumPy's `Generator` and its legacy interface: law, shape, type, copy, and errors."""

import numpy as np
import pytest
from scipy import stats
from support import PRIOR, from_text, slow

from reabc_nb import Model
from reabc_nb.core._model import program_of
from reabc_nb.trace._draws import entrances
from reabc_nb.trace._generator import Lease
from reabc_nb.trace._methods import METHODS
from reabc_nb.trace._tape import NODE, ROOT, new_tape, tape_parts

P, MEAN, COV = "np.array([0.2, 0.5, 0.3])", "np.array([1.0, 2])", "np.array([[1, 0.8], [0.8, 2]])"
SMOOTH = "np.exp(-np.square(np.arange(20.0).reshape(20, 1) - np.arange(20.0)) / 200)"
# For each method: valid arguments, then "|", then arguments that NumPy refuses. A size follows them, or goes at "{}".
TABLE = {
    "normal": ["1, 2", "1, 0", "np.nan, 1", "1, np.nan", "|", "0, -1"],
    "standard_normal": [""],
    "random": [""],
    "uniform": ["-1, 3", "2, 2", "|", "0, np.inf", "np.nan, 1"],
    "exponential": ["2", "0", "|", "-1"],
    "standard_exponential": [""],
    "laplace": ["1, 2", "|", "0, -1"],
    "logistic": ["1, 2", "|", "0, -1"],
    "gumbel": ["1, 2", "|", "0, -1"],
    "lognormal": ["0.3, 0.5", "|", "0, -1"],
    "gamma": ["0.4, 2", "0, 1", "np.nan, 1", "|", "-1, 1", "1, -1"],
    "standard_gamma": ["7", "|", "-1"],
    "chisquare": ["3", "|", "0", "-1"],
    "beta": ["0.7, 3", "|", "0, 1", "1, -1"],
    "standard_t": ["2.5", "|", "0"],
    "standard_cauchy": [""],
    "weibull": ["1.7", "|", "-1"],
    "rayleigh": ["2", "0", "|", "-1"],
    "pareto": ["3", "|", "0", "-1"],
    "poisson": ["70", "2.5", "0", "|", "-1", "np.nan", "1e19"],
    "binomial": ["12, 0.8", "500, 0.3", "0, 0.5", "5, 1", "|", "-1, 0.5", "5, 1.5", "5, np.nan"],
    "negative_binomial": ["2.5, 0.3", "|", "0, 0.5", "2, 1.5"],
    "geometric": ["0.2", "1", "|", "0", "1.5", "-0.5", "np.nan"],
    "integers": ["2, 9", "0, 2.9", "-3.5, 2", "0, 2**62", "2**60, 2**60 + 7", "|", "3, 3", "5, 2"],
    "choice": [f"np.array([4.0, 1, 7]), {{}}, p={P}", "10_000_000", "np.arange(8.0).reshape(4, 2)", "|", "0"]
    + ["3, {}, p=np.array([0.5, 0.6, 0.1])", "3, {}, p=np.array([-0.5, 1.0, 0.5])"],
    "multinomial": [f"9, {P}", "|", f"-1, {P}", "9, np.array([0.9, 0.9, 0.1])"],
    "multivariate_normal": [f"{MEAN}, {COV}", f"{MEAN}, np.ones((2, 2))", f"np.zeros(20), {SMOOTH}"],
    "dirichlet": ["np.array([1.0, 2, 3])", "np.array([1.0, 0, 2])", "|", "np.array([1.0, -1, 2])"],
    "randint": ["2, 9", "|", "3, 3"],
    "random_sample": [""],
    "wald": ["1.0, 2.0"],
}
ONLY_LEGACY = ["uniform(0, -2, {})", "randn(*np.atleast_1d({} or []).astype(int))"]
ONLY_NEW = ["dirichlet(np.array([1.0, 0, 2]), {})", "choice(np.arange(8.0).reshape(4, 2), {})"]


def calls(valid):
    for name, cases in TABLE.items():
        cut = cases.index("|") if "|" in cases else len(cases)
        for text in cases[:cut] if valid else cases[cut + 1 :]:
            yield f"{name}({text})" if "{}" in text else f"{name}({text}{', ' * bool(text)}{{}})"


def interfaces(call):
    """The objects that it may be called on in a simulator, each with a real one."""
    name = call.partition("(")[0]
    if hasattr(np.random.Generator, name) and call not in ONLY_LEGACY:
        yield "rng", np.random.default_rng(0)
    if hasattr(np.random.RandomState, name) and call not in ONLY_NEW:
        yield "np.random", np.random.RandomState(0)


def on_tape(call, size):
    nodes = np.zeros(ROOT + 1, NODE)
    nodes["parent"] = ROOT
    memory = new_tape(nodes, 0, compiled=False)
    entrances().begin(memory.ctypes.data, 0, 0)
    with Lease(memory.ctypes.data) as rng, np.errstate(all="ignore"):
        x = eval(f"rng.{call.format(size)}", {"np": np, "rng": rng})
    return x, tape_parts(memory)[1]["count"]


def views(x):
    """Features of a sample whose laws are compared: first and last coordinates, their sum, and an integer's parity."""
    x = x.reshape(len(x), -1)
    whole = x.dtype.kind == "i"
    return [x[:, 0], x[:, -1], *([x[:, 0] % 2] if whole else [np.round(x.sum(axis=1), 6)])]


def test_the_table_has_every_traced_method():
    others = {"legacy_uniform", "randn", "rand", "sample", "ranf"}  # in ONLY_LEGACY, or other names for `random`
    assert {name for name, kind in METHODS.items() if kind != "opaque"} <= TABLE.keys() | others


@pytest.mark.parametrize("call", [*calls(True), ONLY_LEGACY[0]])
def test_the_law_is_numpys(call, plain, tmp_path):
    for owner, real in interfaces(call):
        text = f"def simulator(theta, rng): return {owner}.{call.format(300)}"
        theirs = eval(f"real.{call.format(10_000)}", {"np": np, "real": real})
        if np.isnan(theirs).all():
            assert np.isnan(on_tape(call, 3)[0]).all()
            continue
        simulator = from_text(text, tmp_path / f"{owner[:2]}.py")
        program = program_of(Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros(theirs[:300].shape)))
        assert program.way.rewritten and not program.unfaithful
        for form in (program, program.reparameterised()):  # fresh draws, and quantiles of stored normals
            ours = np.concatenate([form.simulate(np.zeros(1), form.fresh_u(key)) for key in range(8)])
            for first, second in zip(views(ours - theirs.min()), views(theirs - theirs.min())):
                assert stats.ks_2samp(first, second, method="asymp").pvalue > 1e-5


@pytest.mark.parametrize("call", [*calls(True), ONLY_LEGACY[1]])
def test_the_shape_and_the_type_are_numpys_and_come_from_the_tape(call):
    for size in (None, 0, 3, (2, 1), ()):
        if size == () and call.startswith(("choice", "multinomial", "randn")):
            continue  # NumPy's own versions differ here
        _, real = next(interfaces(call))
        (ours, counts), theirs = on_tape(call, size), eval(f"real.{call.format(size)}")
        assert (type(ours), np.shape(ours)) == (type(theirs), np.shape(theirs)), size
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        assert counts[2] == call.startswith("wald"), "it was handed to NumPy"


@pytest.mark.parametrize(
    "call", [*calls(False), "exponential(1.0, 20 / 2)", "choice(5, 4, False, [0.5, 0.5, 0, 0, 0])"]
)
def test_what_numpy_refuses_raises_its_error(call):
    _, real = next(interfaces(call))
    with pytest.raises((ValueError, OverflowError, TypeError)) as theirs:
        eval(f"real.{call.format(3)}")
    with pytest.raises(theirs.type):
        on_tape(call, 3)


def test_a_choice_is_a_copy_and_out_is_filled():
    table = "np.zeros((4, 2))"
    assert all(on_tape(f"choice({table}, {{}})", size)[0].flags.owndata for size in (None, 2))
    assert np.all(on_tape("random(out=np.full(3, 2.0))", None)[0] < 1)
    assert len(set(on_tape("choice(10_000_000, {}, replace=False)", 50)[0])) == 50


def in_one_simulator(lines, tmp_path):
    """A compiled model that makes the call numbered theta."""
    cases = "".join(f"    if k == {i}:\n        return np.ravel({line})[:2] * 1.0\n" for i, line in enumerate(lines))
    simulator = from_text(f"def simulator(k, rng):\n{cases}    return rng.random(2)", tmp_path / "every.py")
    model = Model.from_simulator(simulator, prior={"k": stats.randint(0, len(lines) + 1)}, observed=np.zeros(2))
    assert model.compiled and not program_of(model).refusal
    return program_of(model)


def chosen(valid, names):
    return [f"rng.{call.format(2)}" for call in calls(valid) if call.startswith(names)]


QUICK = ("integers", "gamma")


@pytest.mark.parametrize("names", [QUICK, slow(tuple(TABLE.keys() - QUICK))], ids=["awkward", "others"])
def test_compiled_methods_agree_with_the_plain_ones_and_miss_where_numpy_raises(names, tmp_path):
    valid, invalid = chosen(True, names), chosen(False, names)
    program = in_one_simulator(valid + invalid, tmp_path)
    cases = [(np.array([float(k)]), program.fresh_u(10 * k + i)) for k in range(len(valid + invalid)) for i in range(3)]
    program.audit(cases, np.inf)
    for (k,), u in cases:
        line = (valid + invalid)[int(k)]
        assert np.isnan(program.simulate([k], u)).all() == (line in invalid or "nan" in line), line


def test_a_size_that_is_no_integer_is_numpys_error():
    with pytest.raises(RuntimeError, match="TypeError.*integer"):
        Model.from_simulator(lambda mu, rng: rng.exponential(1.0, 20 / 2), prior=PRIOR, observed=np.zeros(10))


def test_arguments_that_only_numpy_refuses_are_not_let_through(plain):
    with pytest.raises(RuntimeError, match="out of bounds for int8"):
        Model.from_simulator(lambda mu, rng: rng.integers(0, 300, 4, np.int8), prior=PRIOR, observed=np.zeros(4))


def test_arguments_that_only_the_tape_refuses_are_left_to_numpy():
    model = Model.from_simulator(
        lambda mu, rng: rng.random() * 0.1 + mu * rng.weibull(0.0, 2), prior=PRIOR, observed=np.zeros(2)
    )
    assert program_of(model).simulate([1.5], program_of(model).fresh_u(0)).max() < 0.1
