"""Each function of numbers in the graph's table does what NumPy's or SciPy's does, on the machine and at its edges."""

import itertools

import numpy as np
import pytest
from scipy import special

from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._filtering import run
from reabc_nb.graph._graph import Graph, Node
from reabc_nb.graph._scalars import FUNCTIONS, sqrt

EDGES = [np.nan, -np.inf, -700.0, -2.5, -1.0, -0.5, -1e-9, 0.0, 1e-9, 0.5, 1.0, 2.0, 2.5, 700.0, np.inf]
POSITIVE = [np.nan, 1e-3, 0.5, 1.0, 2.5, 700.0]
FINITE = [x for x in EDGES if not np.isinf(x)]
DOMAINS = dict.fromkeys(["gammainc", "gammaincc", "lgamma", "gammaln"], POSITIVE)
DOMAINS |= dict.fromkeys(["floor_divide", "remainder", "fmod"], [np.nan, -700.0, -2.5, -1.0, 0.0, 0.5, 1.0, 2.0])
DOMAINS |= {"hypot": FINITE, "stdtr": POSITIVE, "betainc": [np.nan, 1e-3, 0.5, 1.0]}
DOMAINS |= dict.fromkeys(["power", "float_power", "pow"], [*FINITE, np.inf])  # NumPy gives -inf two square roots
REAL = {"clip": np.clip, "lgamma": special.gammaln, "pow": np.power}
REAL |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_the_real_one(name):
    real = REAL.get(name) or getattr(np, name, None) or getattr(special, name)
    kind = bool if name.startswith(("bitwise", "invert")) else float
    n, graph = getattr(real, "nin", 3), Graph()
    table = np.array(list(itertools.product([0, 1] if kind is bool else DOMAINS.get(name, EDGES), repeat=n)), float)
    # An input is taken never to be NaN, so each argument is one that the graph knows may be.
    arguments = [graph.input(k, bool) if kind is bool else graph.input(k) + sqrt(graph.input(n)) for k in range(n)]
    with np.errstate(all="ignore"):
        expected = real(*table.astype(kind).T).astype(float)
        result = FUNCTIONS[name](*arguments)
        folded = [FUNCTIONS[name](*map(kind, row)) for row in table]
    assert type(result) is Node
    on_machine = run(assemble([], [result]), np.column_stack([table, np.zeros(len(table))]))[:, 1]
    for found in (on_machine, np.array(folded, float)):
        np.testing.assert_allclose(found, expected, 1e-11, 1e-15)
