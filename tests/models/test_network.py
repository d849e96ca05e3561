"""The network model against an independent simulator, and the forms that a graph can take."""

from functools import cache

import networkx as nx
import numpy as np
import pytest
from scipy import sparse, stats
from support import run, slow

from reabc_nb import ABCWarning, Tuning
from reabc_nb.models import duplication_divergence, grow_network
from reabc_nb.models._graphs import read_graph
from reabc_nb.tools import calibrate, plot_predictive

GRAPH = grow_network(p=0.5, r=0.4, nodes=12, seed_nodes=5, seed_density=0.4, seed=4)


@cache
def rejection():
    """Plain rejection ABC, with growth written straight from the paper's description."""
    rng, n = np.random.default_rng(0), 120_000
    theta, graphs, rows = rng.random((n, 2)), np.zeros((n, 12, 12), bool), np.arange(n)
    graphs[:, :5, :5] = np.triu(rng.random((n, 5, 5)) < 0.4, 1)
    graphs |= graphs.transpose(0, 2, 1)
    for new in range(5, 12):
        parent = rng.integers(new, size=n)
        edges = graphs[rows, parent] & (rng.random((n, 12)) < theta[:, :1])
        edges[rows, parent] = rng.random(n) < theta[:, 1]
        graphs[:, new], graphs[:, :, new] = edges, edges
    kept = ((np.linalg.eigvalsh(graphs.astype(float)) - np.linalg.eigvalsh(GRAPH)) ** 2).sum(axis=1) <= 0.7
    return theta[kept], kept.mean()


@cache
def model(frozen=False):
    return duplication_divergence(GRAPH, seed_nodes=5, seed_density=0.4, frozen_growth=frozen)


@pytest.mark.parametrize(
    ("sampler", "frozen", "tuning"),
    [
        slow("smc2", False, None),
        slow("smc2", True, "paper"),
        slow("joint_smc", False, None),
        slow("joint_smc", True, None),
        slow("joint_smc", False, Tuning(inner_move="slice", inner_moves=20)),
        ("abc_smc", True, None),
    ],
)
def test_the_posterior_matches_rejection(sampler, frozen, tuning):
    (kept, rate), fits = (
        rejection(),
        [run(sampler, model(frozen), tolerance=0.7, tuning=tuning, seed=seed) for seed in range(12)],
    )
    ours = np.array([[*fit.mean(), np.exp(fit.log_evidence)] for fit in fits])
    se = np.hypot(stats.sem(ours), [*stats.sem(kept), rate / np.sqrt(len(kept))])
    assert np.all(np.abs(ours.mean(axis=0) - [*kept.mean(axis=0), rate]) < 5 * se) and np.all(
        se < [0.02, 0.02, 0.1 * rate]
    )


def test_every_form_of_a_graph():
    graph = nx.karate_club_graph()
    matrix, pairs = nx.to_numpy_array(graph, weight=None), [(f"p{a}", f"p{b}") for a, b in graph.edges]
    for form in (
        graph,
        matrix.astype(bool),
        matrix.tolist(),
        sparse.csr_array(matrix),
        sparse.coo_matrix(matrix),
        pairs,
        np.array(pairs),
    ):
        np.testing.assert_allclose(np.linalg.eigvalsh(read_graph(form)), np.linalg.eigvalsh(matrix), atol=1e-9)
    with pytest.warns(ABCWarning, match=r"self-loops \(1\) and the repeated edges \(2\)"):
        assert np.array_equal(read_graph([*pairs, ("p0", "p0"), pairs[0], pairs[1][::-1]]), read_graph(pairs))


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        ([], "empty"),
        (np.ones((5, 6)), "square"),
        (0.5 * GRAPH, "weights"),
        (nx.DiGraph([(1, 2)]), "directed"),
        (GRAPH, "seed_nodes"),
    ],
)
def test_a_bad_graph(graph, cause):
    with pytest.raises(ValueError, match=cause):
        duplication_divergence(graph)


def test_the_clique_seed():
    graph = grow_network(start="cliques", seed=1)
    assert graph[:7, :7].sum() == 42 and graph[7:13, 7:13].sum() == 30 and np.array_equal(graph, graph.T)


def test_the_tools_work_on_graphs():
    ax = plot_predictive(model(), run("abc_smc", model(), tolerance=2))
    assert [len(line.get_xdata()) for line in ax.lines] == [12, 12]
    assert calibrate(
        model(), lambda m, **options: run("abc_smc", m, **options), runs=2, tolerance=5, seed=1, progress=False
    ).ranks.shape == (2, 2)
