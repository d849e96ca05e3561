"""Large arrays: a graph with plates must have the likelihood that one with a node for each number has."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse, special, stats

from reabc_nb.core._model import likelihood_of
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._derivatives import gradient
from reabc_nb.graph._filtering import run
from reabc_nb.inference._routes import model_for

N = 60
SOURCE = np.random.default_rng(0)
X = SOURCE.normal(size=(N, 3))
T = np.linspace(0.1, 3, N)
GROUP = SOURCE.integers(4, size=N)
FLAG = SOURCE.integers(2, size=N)
TABLE = pd.DataFrame(X, columns=["u", "v", "w"])
SPARSE = sparse.csr_array(X * (X > 0))
PRIOR = {"b": stats.norm(np.zeros(3), 0.7), "s": stats.lognorm(0.3)}


def with_data(simulator, data):
    return model_for(simulator, "gaussian", {"prior": PRIOR, "observed": data})


def filled_in(b, s, rng):
    mean = np.zeros(N)
    mean += X @ b
    mean[FLAG == 1] *= s
    return rng.normal(mean, 1)


def floored_in_place(b, s, rng):
    y = rng.normal(X @ b, s)
    y[y < 0] = 0
    return y


def two_stages(b, s, rng):
    treated = rng.binomial(1, special.expit(X @ b))
    return {"treated": treated, "y": rng.normal(s * treated + T, 1)}


def correlated(b, s, rng):
    e = rng.normal(size=(N, 2))
    return np.column_stack([b[0] + s * e[:, 0], np.exp(b[1] * T + e[:, 1])])


def autoregressive(b, s, rng):
    x = [rng.normal(b[0], 1, N)]
    for _ in range(3):
        x.append(rng.normal(b[1] * x[-1], s))
    return np.array(x).T


def by_choice(b, s, rng):
    mean = X @ b if s > 1 else T * b[0]
    return rng.laplace(mean, s)


def kernel(b, s):
    return s**2 * np.exp(-np.exp(b[0]) * np.subtract.outer(T[:14], T[:14]) ** 2) + 0.1 * np.eye(14)


def followed_up(b, s, rng):
    t = np.exp(X @ b) * rng.weibull(s, N)
    return np.column_stack([np.minimum(t, T), t <= T])


def stored_in_a_table(b, s, rng):
    table = TABLE.copy()
    table["mean"] = X @ b
    table["y"] = rng.normal(table["mean"], s)
    return table["y"]


SIMULATORS = {
    "followed up": followed_up,
    "stored in a table": stored_in_a_table,
    "table times": lambda b, s, rng: rng.normal((TABLE @ b).values + TABLE.dot(b).to_numpy(float) + X.dot(b), s),
    "table summed": lambda b, s, rng: rng.normal((TABLE * b).sum(axis=1), s),
    "short integers": lambda b, s, rng: (rng.random(N) < special.expit(X @ b)).astype(np.int8),
    "sparse": lambda b, s, rng: rng.normal(SPARSE @ b + b @ SPARSE.T + SPARSE.dot(np.outer(b, [1, s]))[:, 1], s),
    "indices": lambda b, s, rng: rng.normal(np.einsum("ij,j", X, b) + np.einsum("ij,jk,ik->i", X, np.diag(b), X), s),
    "contracted": lambda b, s, rng: rng.normal(np.tensordot(b, X, (0, 1)) + np.einsum("ij->ji", X * b)[1], s),
    "interpolated": lambda b, s, rng: rng.normal(np.interp(T, [0.5, 1, 2], b) + np.inner(X, b), s),
    "first over": lambda b, s, rng: np.argmax(special.softmax(X * b / 9, 1).cumsum(1) > rng.random((N, 1)), axis=1),
    "logistic": lambda b, s, rng: rng.binomial(1, special.expit(X @ b)),
    "compared": lambda b, s, rng: rng.random(N) < special.ndtr(np.dot(b, X.T) / s),
    "counts": lambda b, s, rng: rng.poisson(20 * np.exp(X @ b)),
    "trials": lambda b, s, rng: rng.binomial(30 * GROUP, special.expit(np.append(b, s))[GROUP]),
    "overdispersed": lambda b, s, rng: rng.negative_binomial(s, s / (s + 30 * np.exp(b[0] * T))),
    "inflated": lambda b, s, rng: (rng.random(N) < special.expit(b[0])) * rng.poisson(30 * s * T),
    "hurdle": lambda b, s, rng: np.where(rng.random(N) < special.expit(X @ b), 0, rng.gamma(2, s, N)),
    "mixture": lambda b, s, rng: rng.normal(b[rng.choice(3, N, p=special.softmax(b))], s),
    "ordinal": lambda b, s, rng: np.sum(rng.logistic(X @ b)[:, None] > s * np.arange(3), axis=1),
    "categories": lambda b, s, rng: rng.multinomial(5, 0.01 + 0.97 * special.softmax(X * b, axis=1)),
    "rounded": lambda b, s, rng: np.round(rng.normal(X @ b, s), 1),
    "limits of their own": lambda b, s, rng: np.minimum(rng.exponential(np.exp(X @ b)), T),
    "floored product": lambda b, s, rng: np.maximum((X @ b) * rng.lognormal(0, s, N), 0.5),
    "mended root": lambda b, s, rng: rng.normal(np.where(X @ b > 0, 1 + 2 * np.sqrt(X @ b), 0), s),
    "marked": lambda b, s, rng: (lambda y: np.where(y > -0.5, y, np.nan))(rng.normal(X @ b, s)),
    "joined": lambda b, s, rng: np.maximum(np.append(rng.normal(X @ b, s), rng.standard_t(4, N) + b[0] * T), -1),
    "centred": lambda b, s, rng: rng.normal((m := np.exp(X @ b)) - m.mean(), m.std() + m.max()),
    "running": lambda b, s, rng: rng.lognormal(np.cumsum(np.tanh(X @ b)) / N, s),
    "by group": lambda b, s, rng: rng.normal(np.bincount(GROUP, X @ b)[GROUP], s),
    "delayed": lambda b, s, rng: rng.poisson(np.convolve(np.exp(b[0] * T), np.exp(b), "same")),
    "delayed whole": lambda b, s, rng: rng.normal(np.convolve(T, b), s),
    "product": lambda b, s, rng: rng.normal(np.tanh(np.outer(T, b)) @ np.outer(b, [1, s]), 1),
    "process": lambda b, s, rng: rng.multivariate_normal(b[1] * T[:14], kernel(b, s), 2),
    "table": lambda b, s, rng: pd.DataFrame({"u": rng.normal(X @ b, s), "v": rng.poisson(s * T)}),
    "filled in": filled_in,
    "floored in place": floored_in_place,
    "two stages": two_stages,
    "correlated": correlated,
    "autoregressive": autoregressive,
    "by choice": by_choice,
}
THETAS = np.array([[0.3, -0.5, 0.8, 1.2], [-1.0, 0.2, 0.1, 0.6], [9.0, -14.0, 3.0, 0.05]])


def model_of(monkeypatch, large, simulator, data):
    monkeypatch.setattr("reabc_nb.staging._shaped.LARGE", large)
    monkeypatch.setattr("reabc_nb.staging._matrices.MOST_ROWS", large // 3)
    model = with_data(simulator, data)
    assert bool(likelihood_of(model).code.plan) == (large < N)
    return model


@pytest.mark.parametrize("name", SIMULATORS)
def test_plates_have_the_likelihood_of_single_nodes_and_its_gradient(monkeypatch, name):
    with np.errstate(invalid="ignore"):
        data = SIMULATORS[name](THETAS[0, :3], THETAS[0, 3], np.random.default_rng(1))
    expected = model_of(monkeypatch, 10**9, SIMULATORS[name], data).log_likelihood(THETAS)
    model = model_of(monkeypatch, 30, SIMULATORS[name], data)
    assert np.isfinite(expected[0])
    np.testing.assert_allclose(model.log_likelihood(THETAS), expected, 1e-9)

    likelihood = likelihood_of(model)
    weights = likelihood.found.weights
    code = assemble(weights, gradient(weights, list(map(likelihood.run.stage.graph.input, range(4)))))
    ahead, behind = (model.log_likelihood(THETAS[0] + step * np.eye(4)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(run(code, THETAS[:1])[0, 1:], (ahead - behind) / 2e-6, 1e-4, 1e-4)


@pytest.mark.parametrize("name", ["logistic", "rounded", "limits of their own", "joined", "correlated"])
def test_gaps_in_a_plate_are_skipped(monkeypatch, name):
    data = 1.0 * SIMULATORS[name](THETAS[0, :3], THETAS[0, 3], np.random.default_rng(1))
    data[::7] = np.nan
    single, plates = (model_of(monkeypatch, large, SIMULATORS[name], data) for large in (10**9, 30))
    np.testing.assert_allclose(plates.log_likelihood(THETAS), single.log_likelihood(THETAS), 1e-9)


def one_coin_for_all(b, s, rng):
    return rng.normal(rng.binomial(1, 0.3) * (X @ b), s)


def moving_average(b, s, rng):
    e = np.append(0, rng.normal(0, s, N))
    return e[1:] + np.tanh(b[0]) * e[:-1]


def walk(b, s, rng):
    return np.cumsum(rng.normal(b[0], s, N))


def used_twice(b, s, rng):
    z = rng.normal(size=N)
    return b[0] + s * z + 0.2 * z**3


def changed_under_a_test(b, s, rng):
    mean = X @ b
    if s > 1:
        mean[:10] = 0
    return rng.normal(mean, s)


def changed_by_another_name(b, s, rng):
    mean = other = np.zeros(N)
    mean += X @ b
    return rng.normal(other, s)


def by_label(b, s, rng):
    return rng.normal((TABLE * b)["v"], s)


@pytest.mark.parametrize(
    "simulator",
    [one_coin_for_all, moving_average, walk, used_twice, changed_under_a_test, changed_by_another_name, by_label],
)
def test_what_plates_cannot_hold_is_left_to_single_nodes(monkeypatch, simulator):
    data = simulator(THETAS[0, :3], THETAS[0, 3], np.random.default_rng(1))
    expected = model_of(monkeypatch, 10**9, simulator, data).log_likelihood(THETAS[:2])
    monkeypatch.setattr("reabc_nb.staging._shaped.LARGE", 30)
    likelihood = likelihood_of(with_data(simulator, data))
    assert not likelihood.restaged
    np.testing.assert_allclose(likelihood.rough_log_likelihoods(THETAS[:2]), expected, 1e-9)


def test_large_matrices_are_factored_by_lapack():
    def smoothed(b, s, rng):
        k = kernel(b, s)
        return rng.normal(
            np.linalg.solve(k, T[:14]) + np.linalg.inv(k)[0] + np.linalg.cholesky(k)[-1], np.linalg.det(k) + 1
        )

    class Means:
        normal = staticmethod(stats.norm)

    data = np.arange(14.0)
    model = with_data(smoothed, data)
    exact = [smoothed(theta[:3], theta[3], Means).logpdf(data).sum() for theta in THETAS[:2]]
    assert not likelihood_of(model).restaged
    np.testing.assert_allclose(model.log_likelihood(THETAS[:2]), exact, 1e-9)


def test_a_graph_does_not_grow_with_the_rows():
    def n_nodes(n):
        x = np.random.default_rng(0).normal(size=(n, 3))
        data = np.arange(n) % 2
        model = with_data(lambda b, s, rng: rng.binomial(1, special.expit(x @ b)), data)
        return likelihood_of(model).run.stage.graph.count

    assert n_nodes(2000) == n_nodes(20_000) < 200


@pytest.mark.parametrize(
    "name",
    ["followed up", "table times", "table summed", "short integers", "sparse", "indices", "interpolated", "first over"],
)
def test_other_spellings_keep_their_plates_whole(monkeypatch, name):
    data = SIMULATORS[name](THETAS[0, :3], THETAS[0, 3], np.random.default_rng(1))
    nodes = likelihood_of(model_of(monkeypatch, 30, SIMULATORS[name], data)).run.stage.graph.nodes
    assert sum(not node.length for node in nodes) < N


def dropping_out(b, s, rng):
    t = rng.exponential(np.exp(X @ b))
    c = rng.exponential(s, N)
    return (t <= c).astype(int), np.minimum(t, c)


def dropping_out_or_ending(b, s, rng):
    t = rng.exponential(np.exp(X @ b))
    c = np.minimum(rng.exponential(s, N), T)
    return c > t, np.where(t < c, t, c)


@pytest.mark.parametrize("simulator", [dropping_out, dropping_out_or_ending])
def test_a_time_and_its_random_censoring_have_an_exact_likelihood(monkeypatch, simulator):
    event, time = simulator(THETAS[0, :3], THETAS[0, 3], np.random.default_rng(1))
    model = model_of(monkeypatch, 30, simulator, (event, time))
    assert not likelihood_of(model).n_hidden
    dropped = (event == 0) & (time != T)
    for *b, s in THETAS[:2]:
        exact = np.sum(-event.astype(int) * (X @ b) - time * np.exp(-X @ b) - dropped * np.log(s) - time / s)
        assert model.log_likelihood([*b, s]) == pytest.approx(exact)


def test_a_spline_through_parameters_is_one_unread_call():
    def simulator(b, s, rng):
        return rng.normal(interpolate.CubicSpline([0, 1, 3], b)(T), s)

    model = with_data(simulator, np.sin(T))
    assert not likelihood_of(model).restaged
    exact = stats.norm(np.polyval(np.polyfit([0, 1, 3], THETAS[0, :3], 2), T), THETAS[0, 3]).logpdf(np.sin(T))
    assert model.log_likelihood(THETAS[0]) == pytest.approx(exact.sum())


def test_a_latent_process_keeps_its_factor_whole():
    def simulator(b, s, rng):
        covariance = np.exp(-(np.subtract.outer(T, T) ** 2) / s) + 1e-6 * np.eye(N)
        return rng.poisson(np.exp(b[0] + np.linalg.cholesky(covariance) @ rng.standard_normal(N)))

    assert likelihood_of(with_data(simulator, GROUP)).run.stage.graph.count < 20 * N
