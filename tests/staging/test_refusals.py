"""A refusal has its reason, and the user's function, line and call, as fields and in its message."""

import inspect
import pickle

import numpy as np
import pytest
from scipy import special, stats
from support import likelihood_of

from reabc_nb import Model
from reabc_nb.conditioning._observing import Unsolved
from reabc_nb.graph._graph import Unstageable


def distinct(counts):
    return 1 + len(np.unique(counts))


def in_a_helper(a, rng):
    return rng.normal(distinct(rng.poisson(a, 5)))


def in_a_branch(a, rng):
    x = rng.normal(a)
    if x > 0:
        x = 2 * {"é": x}.get("é").nothing
    return x


def in_an_arm(a, rng):
    x = rng.normal(a, 1, 3)
    return x[x > 0].sum() if x[0] > 0 else 0.0


def over_lines(a, rng):
    return np.histogram(
        rng.normal(a, 1, 3),
    )[0][0]


def in_a_statement(a, rng):
    kept = []
    if rng.random() < a:
        kept.append(1)
    return len(kept)


def not_rewritten(a, rng):
    return 2 * int(x := rng.normal(a)) + x


def another_exception(a, rng):
    x = rng.normal(a)
    return x + x.unheard_of


def after_an_unread_call(a, rng):
    x = rng.normal(a)
    return rng.normal(special.j0(x) + special.lambertw(x).real)


def too_large_for_its_type(a, rng):
    return rng.poisson(100 * a, 2).astype(np.int8)[0]


CASES = [
    (after_an_unread_call, after_an_unread_call, 2, "special.lambertw(x)", "complex"),
    (too_large_for_its_type, too_large_for_its_type, 1, "rng.poisson(100 * a, 2).astype(np.int8)", "int8"),
    (in_a_helper, distinct, 1, "np.unique(counts)", "unique"),
    (in_a_branch, in_a_branch, 3, '{"é": x}.get("é").nothing', "AttributeError"),
    (in_an_arm, in_an_arm, 2, "x[x > 0]", "length of an array"),
    (over_lines, over_lines, 1, "np.histogram( rng.normal(a, 1, 3), )", "histogram"),
    (in_a_statement, in_a_statement, 2, "if rng.random() < a:", "length of a list"),
    (not_rewritten, not_rewritten, 1, "int(x := rng.normal(a))", "value of a draw"),
    (another_exception, another_exception, 2, "x.unheard_of", "AttributeError"),
]


@pytest.mark.parametrize(("simulator", "function", "offset", "call", "reason"), CASES)
def test_a_refusal_names_its_place(simulator, function, offset, call, reason):
    with pytest.raises(Unstageable) as caught:
        likelihood_of(simulator, 1.0)
    refusal = pickle.loads(pickle.dumps(caught.value))
    line = inspect.getsourcelines(function)[1] + offset
    assert (refusal.function, refusal.line, refusal.call) == (function.__name__, line, call)
    assert reason in refusal.reason
    assert str(refusal) == f"`{call}`, at line {line} of `{function.__name__}`, cannot be analysed: {refusal.reason}"


def test_an_output_that_cannot_be_solved_names_its_draw():
    def folded(a, rng):
        noise = rng.normal(a)
        return abs(noise) + noise**3

    with pytest.raises(Unsolved, match=r"`rng.normal\(a\)`, at line \d+ of `folded`, cannot be conditioned on"):
        likelihood_of(folded, 1.0)


def test_the_user_is_told_the_place():
    model = Model.from_simulator(in_a_helper, prior={"a": stats.uniform(1, 2)}, observed=1.0)
    with pytest.raises(ValueError, match=r"`np.unique\(counts\)`, at line \d+ of `distinct`"):
        model.log_likelihood([1.5])
