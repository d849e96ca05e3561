"""Data as people hold them give the clean result, or an error that names the cause."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import likelihood_of, slow

from reabc_nb import Model, infer
from reabc_nb.core._model import program_of

PRIOR = {"a": stats.uniform(0.1, 0.8)}
DAYS = pd.date_range("2020-03-01", periods=6)
Y = np.array([0.3, 1.1, 0.2, -0.9, 0.4, 2.0])
X = np.array([1.0, -2.0, 0.5, 3.0, 0.1, 1.5])


@pytest.fixture(params=["conditioning", slow("ABC")])
def score(request, plain):
    """A function of a model: numbers that are the same for two models just if their posteriors are."""

    def log_likelihoods(simulator, observed, **args):
        program = likelihood_of(simulator, observed, PRIOR, "auto", args)
        return program.log_likelihoods(np.array([[0.3], [0.7]]), np.arange(2), 1)[:, 0]

    def distances(simulator, observed, **args):
        program = program_of(Model.from_simulator(simulator, prior=PRIOR, observed=observed, args=args, missing="skip"))
        return [program.distance(program.simulate([a], program.fresh_u(1))) for a in (0.3, 0.7)]

    return log_likelihoods if request.param == "conditioning" else distances


def assert_same(found, expected):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected)


def refused(cause, simulator, observed, **args):
    with pytest.raises((ValueError, RuntimeError), match=cause):
        infer(simulator, prior=PRIOR, observed=observed, args=args, progress=False, max_simulations=1)


def as_tuple(a, rng):
    cases, deaths = rng.normal(a, 1, 6), rng.normal(-a, 1, 6)
    return cases, deaths


def as_columns(a, rng):
    cases, deaths = rng.normal(a, 1, 6), rng.normal(-a, 1, 6)
    return np.column_stack([cases, deaths])


def row_by_row(a, rng):
    rows = []
    for _ in range(6):
        state = {"cases": rng.normal(a), "deaths": rng.normal(-a)}
        rows.append((state["cases"], state["deaths"]))
    return np.array(rows)


@pytest.mark.parametrize("simulator", [as_tuple, as_columns, row_by_row, lambda a, rng: as_tuple(a, rng)])
def test_returned_names_are_matched_with_columns(simulator, score):
    clean = score(simulator, pd.DataFrame({"first": Y, "second": X}))
    assert_same(score(simulator, pd.DataFrame({"Deaths": X, "date": DAYS, "Cases": Y})), clean)


def test_names_that_only_hint_at_another_order_are_asked_about(score):
    assert_same(score(as_tuple, {"deaths": X, "cases": Y}), score(as_tuple, {"new_cases": Y, "new_deaths": X}))
    refused("names suggest the order", as_tuple, {"new_deaths": X, "new_cases": Y})


def series(a, rng):
    y = np.zeros(6)
    for t in range(6):
        y[t] = a * y[t - 1] + rng.normal()
    return y


def driven(a, rng, x):
    return series(a, rng) + np.asarray(x)


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.strftime("%d/%m/%Y"), DAYS.date, DAYS.to_period(), 2000 + np.arange(6), pd.RangeIndex(6, name="day")],
)
def test_times_that_run_backwards_are_sorted(index, score):
    assert_same(score(series, pd.Series(Y, index).iloc[::-1]), score(series, Y))


def test_covariates_are_sorted_with_the_data_or_else_asked_about(score):
    table = pd.DataFrame({"x": X, "y": Y}, DAYS).iloc[::-1]
    assert_same(score(driven, table["y"], x=table["x"]), score(driven, Y, x=X))
    refused("order of x is not known.*sort_index", driven, table["y"], x=X)
    refused("order of X is not known", lambda a, rng: driven(a, rng, X), table["y"])
    refused("reorders", lambda a, rng: series(a, rng)[::-1], table["y"])


def test_row_numbers_say_nothing_of_the_order(score):
    assert_same(score(series, pd.Series(Y, [5, 4, 3, 2, 1, 0])), score(series, Y))


def dated(a, rng):
    return pd.Series(series(a, rng), DAYS)


@pytest.mark.parametrize(("simulator", "index"), [(series, DAYS), (dated, DAYS), (dated, DAYS.strftime("%Y-%m-%d"))])
def test_dates_that_the_data_lack_are_gaps(simulator, index, score):
    gappy = pd.Series(Y, index).drop(index[2]).iloc[::-1]
    assert_same(score(simulator, gappy), score(series, np.where(np.arange(6) == 2, np.nan, Y)))


def test_a_covariate_gives_the_dates_of_the_output(score):
    found = score(driven, pd.Series(Y, DAYS).iloc[:4], x=pd.Series(X, DAYS))
    assert_same(found, score(driven, [*Y[:4], None, None], x=X))


def test_days_with_no_count_may_be_zeros(plain):
    refused("fill_value=0", dated, pd.Series(DAYS[[0, 0, 1, 4, 5]]).value_counts().sort_index())


def votes(a, rng):
    return rng.multinomial(10, [a / 2, a / 2, 1 - a])


@pytest.mark.parametrize(
    ("observed", "clean"),
    [
        (pd.Series([0] * 1 + [1] * 3 + [2] * 6).value_counts(), [1, 3, 6]),
        (pd.Series([3] * 3 + [1] * 2 + [2] * 5).value_counts(sort=False), [2, 5, 3]),
        (pd.Series([0] * 3 + [2] * 7).value_counts(), [3, 0, 7]),
        (pd.cut(pd.Series([0.5] + [1.5] * 3 + [2.5] * 6), [0, 1, 2, 3]).value_counts(), [1, 3, 6]),
        (Counter([2] * 6 + [0] + [1] * 3), [1, 3, 6]),
        (pd.Series({"yes": 1, "no": 6, "maybe": 3}, name="count"), [1, 6, 3]),
    ],
)
def test_tallies_follow_their_categories(observed, clean, score):
    assert_same(score(votes, observed), score(votes, clean))


def test_a_covariate_of_numbered_categories_is_in_their_order(score):
    def weighted(a, rng, x):
        return rng.multinomial(10, np.exp(a * x) / np.exp(a * x).sum())

    tally = pd.Series([0] + [1] * 3 + [2] * 6).value_counts()
    assert_same(score(weighted, tally, x=X[:3]), score(weighted, [1, 3, 6], x=X[:3]))
    refused("value_counts", weighted, tally, x=tally.index.to_numpy())


def test_tallies_of_words_are_asked_about(plain):
    answers = ["yes"] * 6 + ["no"] * 3 + ["maybe"]
    refused("value_counts", votes, pd.Series(answers).value_counts())
    refused("in the simulator's order", votes, Counter(answers))


def line(a, rng, x):
    return rng.normal(a * x, 1)


@pytest.mark.parametrize(
    "x",
    [
        np.ma.masked_equal([1, -999, 2, 3, 4, 5], -999),
        [1, None, 2, 3, 4, 5],
        pd.Series([1, pd.NA, 2, 3, 4, 5], dtype="Int64"),
    ],
)
def test_a_gap_in_a_covariate_is_named_unless_its_row_has_no_datum(x, score):
    refused("covariate x has 1 missing.*index 1", line, Y, x=x)
    gappy = np.where(np.arange(6) == 1, np.nan, Y)
    assert_same(score(line, gappy, x=x), score(line, gappy, x=[1, 0, 2, 3, 4, 5]))


HOLED = np.where(np.arange(6) == 1, np.nan, X)
MASKED = np.ma.masked_equal(X, -2)


@pytest.mark.parametrize(
    ("simulator", "args"),
    [
        (lambda a, rng, x: rng.poisson(np.exp(a * x)), {"x": HOLED}),
        (lambda a, rng, x: rng.normal(size=6) < a * x, {"x": HOLED}),
        (lambda a, rng, table: rng.normal(a * table["x"]), {"table": pd.DataFrame({"x": HOLED, "site": "north"})}),
        (lambda a, rng: rng.normal(a * HOLED), {}),
        (lambda a, rng: rng.normal(a * MASKED), {}),
        (line, {"x": np.nan_to_num(HOLED, nan=-np.inf)}),
    ],
)
@pytest.mark.slow
def test_a_gap_in_a_covariate_is_named_however_it_shows(simulator, args, plain):
    refused("covariate .* has 1 missing", simulator, [1, 0, 1, 1, 0, 1], **args)


@pytest.mark.slow
def test_a_gap_that_is_not_read_or_is_looked_for_does_no_harm(score):
    table = pd.DataFrame({"x": X, "other": HOLED})
    assert_same(score(lambda a, rng, t: line(a, rng, t["x"].to_numpy()), Y, t=table), score(line, Y, x=X))
    zeroed = score(line, Y, x=np.nan_to_num(HOLED))
    assert_same(score(lambda a, rng, x: line(a, rng, np.nan_to_num(x)), Y, x=HOLED), zeroed)
    assert_same(score(lambda a, rng, x: line(a, rng, x.filled(0)), Y, x=MASKED), zeroed)


@pytest.mark.slow
def test_a_wrong_shape_is_blamed_on_the_covariate(plain):
    refused(r"shape \(5,\) for a simulation.*x has shape \(5,\)\.$", line, Y, x=X[:5])
    refused(r"x has shape \(5,\)", driven, Y, x=X[:5])


SITES, VISITS = ["north"] * 3 + ["south"] * 3, [1, 2, 3] * 2
LONG = pd.DataFrame({"site": SITES, "visit": VISITS, "y": Y})
KEYS = pd.MultiIndex.from_frame(LONG[["site", "visit"]])
SHUFFLED = LONG.iloc[[4, 0, 5, 2, 1, 3]]


def survey(a, rng):
    return pd.DataFrame({"site": SITES, "visit": VISITS, "date": DAYS, "y": series(a, rng)})


def coded(a, rng):
    return {"site": np.repeat([0, 1], 3), "visit": np.tile([1, 2, 3], 2), "y": series(a, rng)}


@pytest.mark.parametrize(
    ("simulator", "observed"),
    [
        (survey, LONG[["y"]]),
        (survey, LONG["y"]),
        (survey, SHUFFLED.to_dict("list")),
        (lambda a, rng: pd.DataFrame({"y": series(a, rng)}, KEYS), SHUFFLED),
        (lambda a, rng: pd.Series(series(a, rng), KEYS), pd.Series(Y, KEYS).swaplevel().sort_index()),
        (survey, SHUFFLED),
        (survey, SHUFFLED.reset_index(drop=True)),
        (survey, SHUFFLED.set_index(["visit", "site"])),
        (survey, pd.DataFrame({"date": DAYS.strftime("%Y-%m-%d"), "y": Y}).iloc[::-1]),
        (coded, SHUFFLED.assign(site=1 * (SHUFFLED["site"] == "south")).reset_index(drop=True)),
        (lambda a, rng: {"y": series(a, rng), "phase": ["early"] * 6}, {"y": Y}),
        (lambda a, rng: pd.DataFrame({"y": series(a, rng), "site": SITES}), Y),
    ],
)
def test_long_tables_are_matched_by_their_keys(simulator, observed, score):
    assert_same(score(simulator, observed), score(series, Y))


def test_rows_that_a_long_table_lacks_are_gaps(score):
    assert_same(score(survey, SHUFFLED.drop(index=2)), score(series, np.where(np.arange(6) == 2, np.nan, Y)))


@pytest.mark.slow
def test_long_tables_that_cannot_be_matched(plain):
    refused("'site': 'east'", survey, LONG.replace("south", "east"))
    refused("not in order of their labels", series, SHUFFLED.set_index(["site", "visit"])["y"])
    refused("column 'y' of observed holds dates or text", survey, LONG.assign(y="high"))


@pytest.mark.slow
def test_a_fit_of_a_long_table_replays_its_numbers():
    fit = infer(survey, prior=PRIOR, observed=SHUFFLED, seed=1, progress=False)
    np.testing.assert_allclose(fit.simulate(3, seed=0)["y"], [Y] * 3)
