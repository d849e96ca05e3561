"""ODE solvers and other calls that are not read: the likelihood must be that of the user's own function."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special, stats

from reabc_nb.core._model import likelihood_of
from reabc_nb.graph._assembling import assemble
from reabc_nb.graph._derivatives import gradient
from reabc_nb.graph._filtering import run
from reabc_nb.inference._routes import model_for

TIMES = np.linspace(0, 6, 7)
PRIOR = {"a": stats.lognorm(0.3), "b": stats.lognorm(0.3)}
THETAS = np.array([[1.1, 0.7], [0.6, 1.9], [2.5, 1.0]])


def with_data(simulator, data):
    return model_for(simulator, "gaussian", {"prior": PRIOR, "observed": data})


def predators(t, y, a, b):
    return [a * y[0] - y[0] * y[1], y[0] * y[1] - b * y[1]]


def with_method(**options):
    return lambda a, b: integrate.solve_ivp(predators, (0, 6), [b, 1], t_eval=TIMES, args=(a, b), **options).y[0]


def by_odeint(a, b):
    def change(y, t):
        prey, hunters = y
        return a * prey - prey * hunters, prey * hunters - (b if t < 3 else 2 * b) * hunters

    return integrate.odeint(change, [1.0, a], TIMES)[:, 1]


def in_stretches(a, b):
    y, found = np.array([1.0, 0.5]), []
    for start, end in zip(TIMES, TIMES[1:]):
        y = integrate.solve_ivp(lambda t, y: predators(t, y, a, b), (start, end), y + [0.1, 0]).y[:, -1]
        found.append(y[0])
    return np.array(found)


def stiff(a, b):
    change = lambda t, y: [-1e6 * a * (y[0] - np.cos(b * t))]  # noqa: E731
    return integrate.solve_ivp(change, (0, 6), [0.0], "LSODA", TIMES, rtol=1e-9, atol=1e-9).y[0]


def stiff_at_times(a, b):
    change = lambda t, y: [-(4000 if a > 2.4 else 3) * (y[0] - np.cos(b * t))]  # noqa: E731
    return integrate.solve_ivp(change, (0, 6), [0.0], t_eval=TIMES, rtol=1e-5).y[0]


def blowing_up(a, b):
    solution = integrate.solve_ivp(lambda t, y: a * y**2 / 14, (0, 6), [b], t_eval=TIMES)
    return solution.y[0] if solution.success else np.full(7, np.nan)


def with_a_pulse(a, b):
    """A method with long steps misses the pulse, and the user's is told not to."""
    change = lambda y, t: 50 * b * (3.2 < t < 3.22) - a * y * (t > 3.2)  # noqa: E731
    return integrate.odeint(change, 0.0, TIMES, tcrit=[3.21], hmax=0.01)[:, 0]


def until_a_parameter(a, b):
    return integrate.solve_ivp(predators, (0, a), [1, 1], args=(a, b), rtol=1e-8, atol=1e-8).y[:, -1]


def final_size(a, b):
    return np.array([optimize.brentq(lambda z: 1 - z - math.exp(-(1 + a) * z), 1e-9, 1), b])


def careful_root(x):
    try:
        return math.sqrt(x - 1)
    except ValueError:
        return 0.0


CURVES = {  # with the error that is allowed in the log likelihood, and the routine that must give it
    "RK45": (with_method(), 1e-8, "Solver"),
    "RK23": (with_method(method="RK23", max_step=0.5), 1e-8, "Solver"),
    "LSODA": (with_method(method="LSODA", rtol=1e-8, atol=1e-10), 1e-4, "Solver"),
    "odeint": (by_odeint, 1e-3, "Solver"),
    "stretches": (in_stretches, 1e-8, "Solver"),
    "stiff": (stiff, 1e-8, "Solver"),
    "stiff for RK45": (stiff_at_times, 1e-3, "Solver"),
    "blowing up": (blowing_up, 1e-8, "Solver"),
    "pulse": (with_a_pulse, 1e-8, "Opaque"),
    "moving end": (until_a_parameter, 1e-8, "Opaque"),
    "root": (final_size, 1e-8, "Opaque"),
    "exponential": (lambda a, b: linalg.expm(np.array([[-a, a], [b, -b]]))[0], 1e-8, "Opaque"),
    "integral": (lambda a, b: b * TIMES + integrate.quad(lambda x: np.exp(-a * x * x), 0, 1)[0], 1e-8, "Opaque"),
    "helper": (lambda a, b: careful_root(a) + b * TIMES, 1e-8, "Opaque"),
    "Bessel": (lambda a, b: special.jv(a, b * TIMES + 1), 1e-8, "Elementwise"),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_call_gives_the_users_own_numbers_and_their_gradient(name):
    curve, error, routine = CURVES[name]
    data = 1.1 * curve(*THETAS[0])
    model = with_data(lambda a, b, rng: rng.normal(curve(a, b), 0.5), data)
    likelihood = likelihood_of(model)
    assert {type(x).__name__ for x in likelihood.routines} == {routine}
    exact = np.array([stats.norm(curve(*theta), 0.5).logpdf(data).sum() for theta in THETAS])
    np.testing.assert_allclose(model.log_likelihood(THETAS), np.nan_to_num(exact, nan=-np.inf), error, error)

    weights = likelihood.found.weights
    code = assemble(weights, gradient(weights, list(map(likelihood.run.stage.graph.input, range(2)))))
    ahead, behind = (model.log_likelihood(THETAS[0] + step * np.eye(2)) for step in (1e-3, -1e-3))
    slopes = (ahead - behind) / 2e-3
    np.testing.assert_allclose(run(code, THETAS[:1])[0, 1:], slopes, atol=0.05 * np.abs(slopes).max())


def test_a_solver_that_disagrees_with_ours_is_kept():
    def pulsed(a, b):
        change = lambda t, y: 50 * b * (0.1 < t % 3 < 0.12) - a * y  # noqa: E731
        return integrate.solve_ivp(change, (0, 6), [1.0], "Radau", TIMES, rtol=0.3, atol=1e-9).y[0]

    data = pulsed(*THETAS[0])
    model = with_data(lambda a, b, rng: rng.normal(pulsed(a, b), 0.01), data)
    exact = [stats.norm(pulsed(*theta), 0.01).logpdf(data).sum() for theta in THETAS]
    np.testing.assert_allclose(model.log_likelihood(THETAS), exact, 1e-8)


def test_calls_that_differ_in_their_numbers_are_solved_together():
    def curves(a, b):
        found = []
        for dose, weight, n in [(1.0, 2.0, 7), (3, 0.5, 4), (2.0, 1.5, 5)]:
            change = lambda t, y: [-a / weight * y[0], a * y[0] - b * y[1]]  # noqa: B023, E731
            found.append(integrate.solve_ivp(change, (0, TIMES[n - 1]), [dose, 0], t_eval=TIMES[:n]).y[1])
        return np.concatenate(found)

    data = curves(*THETAS[0])
    model = with_data(lambda a, b, rng: rng.normal(curves(a, b), 0.5), data)
    assert [len(step) for step in likelihood_of(model).code.plan.steps if type(step) is list] == [3]
    exact = [stats.norm(curves(*theta), 0.5).logpdf(data).sum() for theta in THETAS]
    np.testing.assert_allclose(model.log_likelihood(THETAS), exact, 1e-9)


def test_a_checkpoint_knows_a_model_by_the_users_own_solver():
    """So one that was saved when that solver gave the likelihood still belongs to its model."""
    curve = with_method(method="LSODA", rtol=1e-4)
    data = curve(*THETAS[0])
    likelihood = likelihood_of(with_data(lambda a, b, rng: rng.normal(curve(a, b), 0.05), data))
    exact = [stats.norm(curve(*theta), 0.05).logpdf(data).sum() for theta in THETAS]
    np.testing.assert_allclose(likelihood.fingerprints(THETAS), exact, 1e-12)
    assert not np.allclose(likelihood.rough_log_likelihoods(THETAS), exact, 1e-6)


def size_or_zero(r0):
    return 0 if r0 <= 3 else optimize.brentq(lambda z: 1 - z - math.exp(-r0 * z), 1e-9, 1)


def test_a_call_that_usually_returns_a_whole_number_is_not_rounded():
    model = with_data(lambda a, b, rng: rng.normal(size_or_zero(a), b), 0.9)
    assert likelihood_of(model).routines
    assert np.isclose(model.log_likelihood([4.0, 0.1]), stats.norm.logpdf(0.9, size_or_zero(4.0), 0.1))


def root_and_complaint(a):
    try:
        return optimize.brentq(lambda z: z - a, 0, 3), None
    except ValueError:
        return 0.0, "no root"


def with_a_fallback(a):
    root, complaint = root_and_complaint(a)
    return root if complaint is None else 1.0


def largest_eigenvalue(a):
    return np.abs(np.linalg.eigvals(np.array([[0, 1], [3 - a, 0]]))).max()


@pytest.mark.parametrize("curve", [with_a_fallback, largest_eigenvalue])
def test_a_result_of_another_form_is_refused(curve):
    model = with_data(lambda a, b, rng: rng.normal(curve(a), b), 0.9)
    assert np.isclose(model.log_likelihood([2.0, 1.0]), stats.norm.logpdf(0.9, curve(2.0)))
    with pytest.raises(ValueError, match="type of what a call returns"):
        model.log_likelihood([4.0, 1.0])


def test_a_solver_that_stalls_is_a_failed_simulation():
    def drained(a, b):
        change = lambda t, y: -y / (a + np.abs(y)) * b  # noqa: E731
        return integrate.solve_ivp(change, (0, 6), [1.0], "LSODA", TIMES, rtol=1e-5, atol=1e-7).y[0]

    data = drained(*THETAS[0])
    model = with_data(lambda a, b, rng: rng.normal(drained(a, b), 0.5), data)
    ordinary, all_but_a_jump = model.log_likelihood([THETAS[0], [1e-15, 50.0]])
    assert ordinary == pytest.approx(stats.norm(data, 0.5).logpdf(data).sum(), abs=1e-6)
    assert all_but_a_jump == -np.inf
