"""Rewriting and compiling keep the outputs of generated simulators.

The quick tests draw the same simulators every time. The slow ones draw new ones, and GENERATED multiplies their number.
"""

import warnings
from collections import Counter
from itertools import count

import numpy as np
from hypothesis import assume, given
from simulators import simulators
from support import PRIOR, from_text, sized

from reabc_nb import ABCWarning, Model
from reabc_nb.compiler._freezing import digest, freeze
from reabc_nb.core._model import program_of
from reabc_nb.trace._rewriting import Outline, rewrite
from reabc_nb.trace._tracer import PythonTracer

FILES = count()


def built(text, folder):
    simulator = from_text(text, folder / f"generated{next(FILES)}.py")
    with warnings.catch_warnings(action="ignore", category=ABCWarning):  # some never use theta, or do not compile
        return Model.from_simulator(simulator, prior=PRIOR, observed=np.zeros(8), kernel="gaussian")


class Keyed(PythonTracer):
    """A generator whose answer depends only on the call, and on how often that call has been made.

    It has no tape, so it checks the rewriting without the package's own means of replay.
    """

    def __init__(self):
        super().__init__(0)
        self.calls = Counter()

    def at(self, node):
        return self

    def __getattribute__(self, name):
        if not hasattr(np.random.Generator, name) or name[0] == "_":
            return super().__getattribute__(name)

        def method(*arguments, **keywords):
            self.calls[key := digest((name, arguments))] += 1
            return getattr(np.random.default_rng([int(key, 16), self.calls[key]]), name)(*arguments, **keywords)

        return method


@sized(150, 2000)
def test_the_rewritten_function_makes_the_same_draws_and_returns_the_same(size, tmp_path):
    @size
    @given(simulators())
    def check(text):
        assume("stats." not in text and "np.random" not in text)  # which the next test covers
        simulator = from_text(text, tmp_path / f"generated{next(FILES)}.py")
        rewritten, (ours, theirs) = rewrite(freeze(simulator, True), Outline()), (Keyed(), Keyed())
        np.testing.assert_array_equal(rewritten(ours, [0.7], ours), simulator([0.7], theirs))
        assert ours.calls == theirs.calls

    check()


@sized(16, 150)
def test_it_is_traced_faithfully(size, plain, tmp_path):
    @size
    @given(simulators())
    def check(text):
        program = program_of(built(text, tmp_path))
        assert program.way.rewritten and not program.refusal
        program.audit(zip(*program.runner.trial_inputs(8)), np.inf)

    check()


@sized(3, 15)
def test_the_compiled_function_returns_what_the_original_does(size, tmp_path):
    @size
    @given(simulators(compilable=True, depth=1))
    def check(text):
        program = program_of(built(text, tmp_path))
        assume(program.compiled or program.unfaithful)  # numba may refuse one, as it may a user's
        assert program.way.rewritten and not (program.unfaithful and program.unfaithful.of_tracing)
        program.audit(zip(*program.runner.trial_inputs(30)), np.inf)

    check()
