"""Each rule that stands for a library's function, held against that function.

A case is a line of Python on the variables of `VARIABLES`. It is staged once, and its graph is then evaluated at
ordinary numbers, at ties and zeros, and at NaN and the infinities. It must give the values, the shape and the type
that the line itself gives, and must fail just where the line raises an exception.
"""

import ast
import inspect
import linecache
import math
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from reabc_nb.graph import _operations as ops
from reabc_nb.graph._graph import Node, Unstageable, below
from reabc_nb.graph._scalars import FUNCTIONS, select
from reabc_nb.staging._arrays import Symbols, objects, symbols
from reabc_nb.staging._checking import _Evaluation
from reabc_nb.staging._dispatching import ON_OBJECTS, RULES, UFUNC_METHODS
from reabc_nb.staging._distribution_functions import METHODS as DISTRIBUTION_METHODS
from reabc_nb.staging._distribution_functions import STANDARD
from reabc_nb.staging._operators import METHODS, OPERATORS
from reabc_nb.staging._sorting import cut
from reabc_nb.staging._stage import Stage

VARIABLES = {
    **dict.fromkeys("xyz", (float, ())),
    **dict.fromkeys("ij", (int, ())),
    **dict.fromkeys("pq", (bool, ())),
    **dict.fromkeys("vw", (float, (4,))),
    **dict.fromkeys("kl", (int, (4,))),
    **dict.fromkeys("mn", (bool, (4,))),
    "A": (float, (2, 3)),
    "S": (float, (3, 3)),
    "T": (float, (2, 3, 4)),
    "K": (int, (2, 3)),
    "M": (bool, (2, 3)),
}
SCOPE = {"np": np, "pd": pd, "math": math, "special": special, "stats": stats, "inf": math.inf, "nan": math.nan}
SCOPE["NUMPY"] = NUMPY = np.lib.NumpyVersion(np.__version__)
SCOPE["C"] = np.arange(24.0).reshape(2, 3, 4)  # an array with no node in it

TIES = [-2.5, -1.5, -1.0, -0.5, 0.0, 0.0, 0.5, 1.0, 1.0, 1.5, 2.0, 2.5]
EDGES = {"ordinary": [], "ties": TIES, "nan": [math.nan], "infinite": [math.inf, -math.inf, math.nan]}
TRIALS = 8  # for each kind of edge


def cases(text, edges=tuple(EDGES)):
    """Cases are set apart by a broken bar, or by lines. Each is tried at these kinds of `edges`."""
    return [(case.strip(), edges) for line in text.strip().splitlines() for case in line.split(" ¦ ")]


FINITE = ("ordinary", "ties", "nan")
NUMBERS = ("ordinary", "ties")
SMOOTH = ("ordinary",)

OPERATIONS = cases("""
    x + y ¦ 2 - x ¦ x * i ¦ x / y ¦ i / j ¦ -x ¦ +x ¦ abs(x) ¦ abs(i) ¦ x**2 ¦ i**2 ¦ i + p ¦ p * 3 ¦ x + [1, 2] ¦ x < y
    x <= y ¦ x > 1 ¦ 1 >= x ¦ x == y ¦ x != y ¦ p & q ¦ p | q ¦ p ^ q ¦ True ^ p ¦ ~p ¦ not x ¦ p + np.True_ ¦ i // j
    i % j ¦ divmod(i, j) ¦ divmod(7, j) ¦ k // l ¦ k % l ¦ k**l ¦ k**2 ¦ 2**k ¦ -k ¦ k / l ¦ k * 0 ¦ k * 1.0 ¦ m + n
    m * n ¦ m + True ¦ m + 1 ¦ m + k ¦ m & n ¦ m | p ¦ m ^ n ¦ ~m ¦ m / n ¦ p + m ¦ m @ n ¦ k @ l ¦ M @ M.T ¦ v + w
    v[:3] * A ¦ v > x ¦ A @ S ¦ v @ w ¦ K @ np.eye(3, dtype=int) ¦ v[:0] + x ¦ np.array(x) + y ¦ x.real ¦ x.imag ¦ x.T
    x.item() ¦ x.tolist() ¦ x.conjugate() ¦ x.copy() ¦ x.shape ¦ x.ndim ¦ x.size ¦ x[None] ¦ x.clip(0, 1) ¦ x.round(1)
    x.mean() ¦ p.sum() ¦ x.reshape(1) ¦ x.ravel() ¦ x.flatten() ¦ x.repeat(2) ¦ x.astype(bool) ¦ p.astype(int)
    v.astype(bool) ¦ m.astype(float) ¦ k.astype(float, copy=False) ¦ A.T.tolist() ¦ v.clip(min=0) ¦ v.clip(-1, max=x)
    C.clip(x, 5) ¦ A.reshape(3, 2).flatten("F") ¦ A.repeat(2, 0) ¦ v.take([2, -1]) ¦ A.sum(0) ¦ A.prod() ¦ A.any(1)
    A.all() ¦ A.max(-1) ¦ A.min() ¦ A.mean(1) ¦ A.var(ddof=1) ¦ A.std(0) ¦ A.round(1) ¦ A.cumsum(1) ¦ A.cumprod()
    A.dot(S) ¦ S.trace() ¦ A.argmax(1) ¦ A.argmin() ¦ np.sort(v).searchsorted(x)
    np.array([3.0, nan, 1.0]).argsort() + i ¦ np.array([0.0, 2.0]).nonzero()[0] + i
""") + cases("x // y ¦ x % y ¦ x**y ¦ 2**x ¦ x.astype(int) ¦ v.astype(int)", NUMBERS)

UFUNCS = cases("""
    np.heaviside(v, w) ¦ np.heaviside(k, 0.5) ¦ np.fmod(v, w) ¦ np.fmod(k, l) ¦ np.radians(v) ¦ np.degrees(v)
    np.add(k, l, dtype=float) ¦ np.add(p, q) ¦ np.exp([x, 1]) ¦ np.add(v, w, out=v), v ¦ np.add(v, x, w), w
    np.divide(v, w, out=np.zeros_like(v), where=w != 0) ¦ np.exp(C[0, 0], out=v, where=m), v
    np.add(v, w, out=None, casting="same_kind") if NUMPY >= "2.4.0" else v ¦ np.reciprocal(2 * k + 1)
    np.add.reduce(A) ¦ np.add.reduce(A, None) ¦ np.add.reduce(T, (0, -1), keepdims=True) ¦ np.add.reduce(A, ())
    np.add.reduce(m) ¦ np.add.reduce(m, dtype=bool) ¦ np.add.reduce(k, dtype=float) ¦ np.add.reduce(v, initial=x)
    np.add.reduce(v, where=m) ¦ np.multiply.reduce(v, initial=2, where=m) ¦ np.add.reduce(v[:0], initial=x)
    np.maximum.reduce(v, initial=x, where=m) ¦ np.fmin.reduce(A, 1) ¦ np.subtract.reduce(v)
    np.logical_or.reduce(v[:1]) ¦ np.logical_and.reduce(A, 1) ¦ np.bitwise_and.reduce(m, where=n)
    np.logaddexp.reduce(v) ¦ np.add.reduce(A, 0, None, v[:3]), v ¦ np.add.accumulate(A) ¦ np.maximum.accumulate(A, -1)
    np.add.accumulate(m) ¦ np.logical_or.accumulate(v) ¦ np.add.accumulate(k, dtype=float) ¦ np.subtract.outer(v, A)
    np.add.outer(m, n) ¦ np.add.outer(k, i, dtype=float) ¦ np.add.reduceat(v, [0, 3, 1])
    np.add.reduceat(K, [0, 2], axis=1, dtype=float) ¦ np.add.reduceat(m, [0, 1]) ¦ np.add.at(v, [0, 0, -1], w[:3]), v
    np.negative.at(A, (0, [1, 2])), A ¦ np.add.at(k, [1, 1], 1), k
""")

REDUCTIONS = (
    cases("""
    np.sum(A, -1, None, None, True) ¦ np.sum(a=m) ¦ np.sum(v, initial=x, where=m) ¦ np.sum(k, dtype=float) ¦ np.sum(x)
    np.sum([v, w], 0) ¦ np.sum(A, 0, out=v[1:]), v ¦ np.sum(C[0, 0], where=m) ¦ np.sum(k, initial=2.5)
    np.prod(A, 1, float, keepdims=True, initial=x, where=M) ¦ np.prod(m) ¦ np.ptp(A, 1, keepdims=True) ¦ np.ptp(k)
    np.max(A, 0, keepdims=True, initial=x, where=M) ¦ np.amax(v, 0, keepdims=True, initial=0, where=m) ¦ np.max(m)
    np.min(A, 0, keepdims=True, initial=x, where=M) ¦ np.amin(k, 0, keepdims=True, initial=0, where=m) ¦ np.min([x, 0])
    np.nanmax(A, 1, keepdims=True, initial=0, where=M) ¦ np.nanmin(A, 1, keepdims=True, initial=0, where=M)
    np.nanmax(v) ¦ np.any(A, 1, keepdims=True, where=M) ¦ np.all(A, (0, 1), keepdims=True, where=M) ¦ np.all(x)
    np.any(k) ¦ np.cumsum(K, -1, float) ¦ np.cumsum(M) ¦ np.cumsum(x) ¦ np.cumprod(A, 0, float)
    np.count_nonzero(A, 1, keepdims=True) ¦ np.count_nonzero([x, 0]) ¦ np.nansum(A, 1, float, keepdims=True)
    np.nansum(k) ¦ np.nanmean(A, 0, float, keepdims=True) ¦ np.mean(A, 1, float, keepdims=True, where=M) ¦ np.mean(m)
    np.mean(T, (0, 2)) ¦ np.mean(x) ¦ np.var(k) ¦ np.var(m) ¦ np.var(A, 1, float, None, 1, True) ¦ np.var(v, ddof=5)
    np.var(v, where=m) ¦ np.std(A, 0, float, ddof=1, keepdims=True) ¦ np.std(v, where=m)
    np.average(A, 0, keepdims=True) ¦ np.average(v, weights=w) ¦ np.average(A, 0, [1, 3])
    np.average(T, -2, k[:3], keepdims=True) ¦ np.average(m, weights=n) ¦ np.where(v, x, k) ¦ np.where(m, n, False)
    np.where(m, 1, 0) ¦ np.where(p, x, 0) ¦ np.where([True, False], i, 0.5) ¦ np.select([m, n], [v, 1], x)
    np.select([v > 0, v > 1], [1, 2]) ¦ np.clip(v, x, y) ¦ np.clip(k, None, 1.5) ¦ np.clip(v, 0, 1, out=v), v
    np.clip(v, 0, None, w), w ¦ np.clip(a=x, a_min=0, a_max=None) ¦ np.clip(k, 0, 2) ¦ np.nan_to_num(v)
    np.nan_to_num(x, nan=y, posinf=7, neginf=z) ¦ np.nan_to_num(k) ¦ np.nan_to_num(np.log(v), nan=-9) ¦ np.isclose(v, w)
    np.isclose(x, k, 0.5, 0.25) ¦ np.isclose(v, w, equal_nan=True) ¦ np.isclose(m, n)
    np.allclose(v[:2], w[:2], 0.5, 1, True) ¦ np.piecewise(v, [v < 0, v > 1], [np.exp, 3])
    np.piecewise(x, x < 0, [1, 2]) ¦ np.piecewise(A, [A < 0, A < 1], [lambda t: -t, x, lambda t: t**2])
    np.piecewise(k, [m], [lambda t: t / 2, 1]) ¦ np.round(v) ¦ np.round(x * 1.1, 1) ¦ np.round(v * 10, -1)
    np.around(k * 15, -1) ¦ np.round(k, 2) ¦ np.round(k * 150, -2) ¦ np.diff(v) ¦ np.diff(A, 2)
    np.diff(A, 1, 0, 0, [v[:3]]) ¦ np.diff(m) ¦ np.diff(k, prepend=x) ¦ np.diff(v, 0) ¦ np.diff(v[:1])
    np.polyval(k, i) ¦ np.asarray([x, 1], float) ¦ np.asanyarray(k, float) ¦ np.array([[p, q], [True, p]])
    np.array([v, k], ndmin=3) ¦ np.array(m, int, copy=True)
    np.array(k, float, copy=None if NUMPY >= "2.0.0" else False) ¦ np.array([np.array(x), y])
    np.array([np.where(m, i, 0.0), k]) ¦ np.full((2, 4), v) ¦ np.full(2, p, int) ¦ np.full(0, x)
    np.full_like(v, i, int, shape=2) ¦ np.full_like(m, x) ¦ np.zeros_like(k, float, shape=(2, 2)) ¦ np.zeros_like(x)
    np.ones_like(m, int, shape=3) ¦ np.empty_like(A, int, shape=3).shape ¦ np.empty_like([x]).dtype == float
    np.take(A, i) ¦ np.take(C, k[:2], -1) ¦ np.take(v, [[0], [-1]]) ¦ np.copyto(v, x, where=m), v
    np.put(A, [1, -1, 0], v[:2]), A ¦ v.put(1, x), v ¦ np.fill_diagonal(S, [x, y]), S ¦ np.shape([x, y]) ¦ np.ndim(x)
    np.size(A, 1) ¦ np.size(A) ¦ np.apply_along_axis(np.cumsum, 0, A) ¦ np.apply_along_axis(lambda row: row.max(), 1, K)
    special.logsumexp(A, 1, None, True) ¦ special.logsumexp([x, y]) ¦ special.logsumexp(k) ¦ special.logsumexp(x)
    """)
    + cases(
        """
    special.logsumexp(v, b=[0.5, 0, 2, 1]) ¦ special.logsumexp(A, 0, abs(K)) ¦ special.softmax(A, 1)
    special.softmax([x, 0]) ¦ special.log_softmax(A, 0) ¦ np.polyval(v, A) ¦ np.polyval([1, x], 2)
    """,
        FINITE,
    )
    + cases(
        "np.linspace(x, y, 4) ¦ np.linspace(0, v, 3, False) ¦ np.linspace(i, 3, 1) ¦ np.logspace(x, 1, 3, False)",
        NUMBERS,
    )
    + cases("special.logsumexp(v, b=w) ¦ np.sum(v, dtype=int) ¦ np.array(v, int) ¦ np.fill_diagonal(K, x), K", SMOOTH)
)
if NUMPY >= "2.1.0":
    REDUCTIONS += cases("np.clip(v, min=x, max=1) ¦ np.sort(v, stable=True) ¦ np.matrix_transpose(A) ¦ np.unstack(A)")
    REDUCTIONS += cases("np.cumulative_sum(m, include_initial=True) ¦ np.cumulative_prod(A, axis=1)")
for name in {"trapz", "trapezoid"} & vars(np).keys():
    REDUCTIONS += cases(f"np.{name}(v, w) ¦ np.{name}(A, None, x, 0) ¦ np.{name}(A, K, axis=0) ¦ np.{name}(m)")

ORDERING = (
    cases("""
    np.sort(v) ¦ np.sort(A, 0, "stable") ¦ np.sort(A, None) ¦ np.sort(k) ¦ np.sort(m) ¦ np.sort([1, x, i]) ¦ v.sort(), v
    np.median(v) ¦ np.median(A, 1, keepdims=True) ¦ np.median(k) ¦ np.median(T, (0, 1)) ¦ np.argmax(v)
    np.argmax(A, 0, keepdims=True) ¦ np.argmin(A, -1, keepdims=True) ¦ np.argmax(m) ¦ np.argmin(m) ¦ np.argmin(k)
    np.argmax(A, keepdims=True) ¦ np.argmax(x) ¦ np.searchsorted([0, 1, 1, 2], v)
    np.searchsorted([0, 1, 1, nan], v, "right") ¦ np.searchsorted(np.sort(v), w)
    np.searchsorted(np.sort(v), x, side="right") ¦ np.searchsorted([], x) ¦ np.searchsorted(v[:2], x)
    np.searchsorted(v[:3], x, "right") ¦ np.searchsorted(v, x) ¦ np.digitize(v, [0, 1, 1, 2])
    np.digitize(v, [0, 1], True) ¦ np.digitize(A, [2, 1, 0]) ¦ np.digitize(x, [1, 0], right=True)
    np.interp(v, [-1, 0, 1], [3, 1, 2]) ¦ np.interp(v, [-1, 0, 0, 1], [3, 1, 5, 2], y, z)
    np.interp(x, [1], [y], right=0) ¦ pd.cut(v, [-inf, -1, 0, 1.5, inf], labels=False) * 1.0
    pd.cut(v, [-1, 0, 1], False, False) * 1.0 ¦ pd.cut(v, [-1, 0, 1], labels=False, include_lowest=True) * 1.0
    pd.cut(v, [-1, 0, 1], precision=1).codes ¦ pd.cut(v, [-1, 0, 1], labels=[7, 3]).astype(float)
    pd.cut(v, [-1, 0, 1], labels=["low", "high"], right=False).codes
    np.asarray(pd.cut(v, [-1, 0, 1], labels=[0.5, 3])) ¦ pd.cut(pd.Series(v), [-1, 0, 1]).cat.codes
    pd.cut(pd.Series(v, [3, 2, 1, 0]), [-1, 0, 1], labels=False).sort_index() * 1.0
    pd.cut(v, [0, 1, 2], labels=[2, 1]) == 2
    """)
    + cases(
        """
    np.quantile(v, [0, 0.3, 1]) ¦ np.quantile(A, [[0.5], [0.9]], 1, keepdims=True)
    np.percentile(A, 40, -2, keepdims=True)
    """,
        FINITE,
    )
    + cases(
        """
    np.digitize(x, v[:3]) ¦ np.digitize(w, [x, y], True) ¦ np.interp(C[0, 0] / 2 - 0.5, [0, 0.5, 0.75], v[:3])
    np.interp(x, np.sort(v), w) ¦ pd.cut(v, [-inf, x, y, inf], labels=False) * 1.0 ¦ sorted(v)
    sorted([x, y, 0.5], reverse=True) ¦ sorted(2 * t for t in k) ¦ t = [x, y, z]; t.sort(reverse=True); t
    """,
        NUMBERS,
    )
)

MATRICES = (
    cases("""
    np.linalg.norm(v) ¦ np.linalg.norm(A) ¦ np.linalg.norm(A, "fro") ¦ np.linalg.norm(A, 1, 0, True)
    np.linalg.norm(k, 2) ¦ np.linalg.norm(v, inf) ¦ np.linalg.norm([x, y]) ¦ np.linalg.norm(m)
    """)
    + cases(
        """
    np.linalg.cholesky(S @ S.T + np.eye(3)) ¦ np.linalg.cholesky(S + 2 * np.eye(3)) ¦ np.linalg.solve(S, v[:3])
    np.linalg.solve(S, A.T) ¦ np.linalg.solve([[0, 1], [2, 0]], [x, y]) ¦ np.linalg.inv(S)
    """,
        SMOOTH,
    )
    + cases("np.linalg.det(S) ¦ np.linalg.inv([[0, x], [y, z]]) ¦ np.linalg.cholesky([[x, 0], [0, y]])", NUMBERS)
)

MOVING = cases("""
    np.reshape(A, -1) ¦ np.ravel(A, "F") ¦ np.squeeze(A[:1]) ¦ np.expand_dims(k, -1) ¦ np.atleast_1d(x)
    np.atleast_1d(p, v) ¦ np.atleast_2d(m) ¦ np.atleast_3d(v) ¦ np.broadcast_to(i, (2, 2)) ¦ np.real(v)
    np.diagonal(A, 1) ¦ np.transpose(T, (1, 0, 2)) ¦ np.swapaxes(T, 0, -1) ¦ np.moveaxis(T, 0, -1) ¦ np.rollaxis(T, 2)
    np.flip(A) ¦ np.fliplr(A) ¦ np.flipud(K) ¦ np.rot90(M) ¦ np.split(v, 2) ¦ np.array_split(k, 3) ¦ np.hsplit(A, [1])
    np.vsplit(A, 2) ¦ np.copy(m) ¦ np.concatenate([m, k, [0.5]]) ¦ np.concatenate([m, k])
    np.concatenate((A, K), axis=None) ¦ np.stack([v, k], -1) ¦ np.hstack([x, v, 1]) ¦ np.stack([x, y])
    np.block([[x, 0], [0, np.array(y)]]) ¦ np.vstack([m, n]) ¦ np.dstack([v, w]) ¦ np.column_stack([v, C[0, 0]])
    np.block([[A, A], [K, A]]) ¦ np.append(k, x) ¦ np.append(C[0, 0], x) ¦ np.insert(v, 1, x) ¦ np.delete(A, -1, 1)
    np.pad(v, 1) ¦ np.pad(m, (0, 2)) ¦ np.pad(v, 2, "edge") ¦ np.pad(v, 1, constant_values=x)
    np.repeat(v, [1, 0, 2, 1]) ¦ np.repeat(x, 3) ¦ np.tile(m, 2) ¦ np.resize(v, 6) ¦ np.roll(A, -1, 1) ¦ np.diag(m)
    np.diag(S) ¦ np.diagflat([x, y]) ¦ np.tril(S, -1) ¦ np.triu(M) ¦ np.r_[0, v, x] ¦ np.c_[v, k]
    np.lib.stride_tricks.sliding_window_view(v, 2) ¦ np.dot(A, S) ¦ np.dot(m, n) ¦ np.dot(K, [1, 0, 2]) ¦ np.dot(x, v)
    np.dot([x, y], [1, 2]) ¦ np.inner(v, w) ¦ np.outer(m, k) ¦ np.tensordot(A, T, 2) ¦ np.einsum("ij,jk->ik", A, S)
    np.einsum("ij,jk", A, S, optimize=True)
    np.kron(v, [1, 2]) ¦ np.cross(v[:3], w[:3]) ¦ np.trace(M) ¦ np.convolve(v, [1, 2], "same") ¦ np.convolve(m, n)
    np.bincount([0, 2, 0], v[:3]) ¦ np.bincount([1, 1], v[:2], 3) ¦ np.bincount([1], weights=v[:1], minlength=3)
    np.correlate(v, w[:2]) ¦ np.vander(v, 3) ¦ np.linalg.matrix_power(S, 3) ¦ np.linalg.multi_dot([A, S, v[:3]])
    np.meshgrid(v, k) ¦ np.broadcast_arrays(x, m) ¦ np.ediff1d(v, 0, x)
    np.polyadd(v, [1, i]) ¦ np.polysub(k, [x]) ¦ np.polyder(v)
""") + cases("np.insert(k, 0, x)", NUMBERS)

INDEXING = cases("""
    v[i] ¦ k[i] ¦ m[i] ¦ v[-1] ¦ v[::-2] ¦ v[k] ¦ C[0, 0][k] ¦ A[i] ¦ A[:, i] ¦ A[i, j] ¦ A[-1, i] ¦ A[i, 1:]
    A[..., i] ¦ A[None, :, i] ¦ A[:, k[:2]] ¦ A[k[:2]] ¦ A[k[:2], l[:2]] ¦ A[[0, 1], k[:2]] ¦ A[[i, 0]]
    S[k[:2, None], l[:2]] ¦ C[i, :, j] ¦ C[:, i, k[:2]] ¦ C[[0, 1], :, k[:2]] ¦ C[0, :, k[:2]] ¦ C[..., k[:2], None]
    C[np.array([True, False]), i] ¦ C[C[..., 0] > 5, i] ¦ v[k % 4] ¦ [x, 2.0, y][i] ¦ (1, 5)[i] ¦ [x, y][int(p)]
    np.array([[x, 1.0], [2.0, y]][i]) ¦ [(x, 1), (y, 2)][i] ¦ [v, w][i] ¦ range(3, 9, 2)[i] ¦ {0: x, 2: 1.0, -3: y}[i]
    {True: x, False: y}[bool(p)] ¦ pd.Series([4.0, 5.0], [1, 0])[i] ¦ v[i] = x; v ¦ v[i] += x; v ¦ A[i] = x; A
    A[i, j] = x; A ¦ A[i, 1:] = v[:2]; A ¦ A[i] += v[:3]; A ¦ A[i][0] = x; A ¦ A[:, i] = x; A ¦ T[..., i, j] += x; T
    A[i] = A[j]; A ¦ t = A[i]; t += x; t[0] = y; t, A ¦ T[i][j][0] = x; T ¦ A[i][j] += x; A ¦ t = A[i]; t[1:] = x; A
    t = A[:, 0]; t += x; A ¦ t = v[k % 4]; t[0] = x; v ¦ t = [x, y]; t[i] = z; t ¦ v[m] = x; v ¦ A[M] = 0; A
    S[m[:3]] = x; S ¦ v[i:j] = x; v ¦ v[:i] = 0; v ¦ m[0] = x; m ¦ m += n; m ¦ v[[0, 0]] = w[:2]; v ¦ v.fill(x); v
    t = np.zeros(4); np.reshape(t, (2, 2))[0] = x; t ¦ t = np.zeros(4); np.asarray(t)[0] = x; t
    t = np.zeros(4); np.exp(C[0, 0], out=t); t + x ¦ t = np.zeros(4); np.add.at(t, [0, 0], 1); t + x
    t = np.zeros(4); np.putmask(t, C[0, 0] > 1, 5); t + x ¦ t = np.zeros(4); np.flip(t)[0] = x; t
    p and np.add(v, 1, out=v) is v; v ¦ p and np.add(v, 1, w) is w; w ¦ p and v.clip(0, 1, out=v) is v; v
    p and v.fill(x) is None; v ¦ p and np.add.at(v, [0], x) is None; v ¦ p and v.sort() is None; v
    p and np.copyto(v, w) is None; v ¦ t = np.zeros(4); p and np.cumsum(C[0, 0], out=t) is t; t
    np.sort(v) if p else np.append(v[1:], x)
""") + cases("k[0] = x; k ¦ k[i] = x; k ¦ k.fill(x); k", NUMBERS)

BUILTINS = cases("""
    max(x, y) ¦ max(0.0, x) ¦ max(x, 0.0) ¦ max(v) ¦ max(t for t in k) ¦ max([], default=x) ¦ max(i, j, 0)
    min(x, y, z) ¦ min(1.0, x) ¦ min([x], default=0) ¦ min(np.array(x), y) ¦ any(v) ¦ any(t > 0 for t in v) ¦ all(m)
    all([x, 1]) ¦ sum(m) ¦ sum(v, x) ¦ pow(x, 2) ¦ any([p, True][t] for t in range(9)) ¦ int(x) ¦ int(p)
    int(np.floor(x)) ¦ float(i) ¦ float(np.array(x)) ¦ bool(x) ¦ bool([x]) ¦ round(x) ¦ round(x, 1) ¦ round(i * 15, -1)
    round(number=i) ¦ isinstance(x, float) ¦ isinstance(v, float) ¦ np.isscalar(x) ¦ np.isscalar(v) ¦ np.bool_(x)
    np.float64(k) ¦ np.float32(i) ¦ np.int64(p) ¦ np.int32(m) ¦ max(0.0, math.log(x)) ¦ math.floor(x) ¦ math.floor(i)
    math.ceil(x) ¦ math.trunc(x) ¦ math.log(x) ¦ math.log(x, y) ¦ math.log(i, 2) ¦ math.prod(v) ¦ math.pow(x, y)
    math.pow(i, j) ¦ math.pow(x, 0.5 + i) ¦ math.fmod(x, y) ¦ math.remainder(x, y) ¦ math.remainder(i, 2)
    math.isclose(x, y) ¦ math.isclose(x, y, rel_tol=0.5, abs_tol=0.75) ¦ math.fabs(i) ¦ math.exp(400 * x)
    math.cosh(400 * x) ¦ math.sinh(400 * x) ¦ math.expm1(400 * x) ¦ math.exp2(500 * x)
""") + cases("math.fsum(v) ¦ math.fsum(t for t in k) ¦ math.hypot(x, y, z) ¦ math.hypot(i)", FINITE)
BUILTINS += cases(
    " ¦ ".join(
        f"math.{name}(x)"
        for name in """sqrt exp log2 log10 log1p sin cos tan asin acos atan tanh asinh atanh lgamma erf erfc fabs isnan
        isinf isfinite radians degrees""".split()
    )
)
BUILTINS += cases("t = 0\\nfor s in range(i, 2 * j, 2): t += s\\nt")

SHAPES = {"t": "y, ", "gamma": "y, ", "weibull_min": "y, ", "lognorm": "y, "}
DISTRIBUTIONS = [
    case
    for family, standard in STANDARD.items()
    for method in DISTRIBUTION_METHODS
    if standard.ppf or method not in ("ppf", "isf")
    for case in cases(f"stats.{family}.{method}(v / 2, {SHAPES.get(family, '')}0.25, scale=z + 2)", FINITE)
] + cases("""
    stats.norm.cdf(x) ¦ stats.norm.sf([x, 1], loc=k[:2]) ¦ stats.norm(x, y).cdf(0) ¦ stats.norm(0, scale=2).logsf(x)
    stats.gamma(a=2, scale=abs(i) + 1).cdf(x) ¦ stats.norm.ppf(q=x) ¦ stats.logistic.cdf(x=v) ¦ stats.expon.pdf(x)
""")

GROUPS = {
    "operations": OPERATIONS,
    "ufuncs": UFUNCS,
    "reductions": REDUCTIONS,
    "ordering": ORDERING,
    "matrices": MATRICES,
    "moving": MOVING,
    "indexing": INDEXING,
    "builtins": BUILTINS,
    "distributions": DISTRIBUTIONS,
}


@cache
def function_for(case):
    """The function of the variables in `case`, which returns its last expression, and those variables."""
    tree = ast.parse(case.replace("\\n", "\n"))
    names = sorted({node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & VARIABLES.keys())
    tree.body[-1] = ast.Return(tree.body[-1].value)
    lines = [f"def case({', '.join(names)}):\n", *(f"    {line}\n" for line in ast.unparse(tree).splitlines())]
    file = f"case: {case}"
    linecache.cache[file] = 0, None, lines, file
    scope = SCOPE | {"__name__": "__main__"}
    exec(compile("".join(lines), file, "exec"), scope)
    return scope["case"], names


def symbolic(graph, name, first, random):
    """A variable whose elements are the graph's inputs from `first` on."""
    kind, shape = VARIABLES[name]
    elements = []
    for row in range(first, first + math.prod(shape)):
        x = graph.input(row, kind)
        x.random = random
        elements.append(select(x == x, x, math.nan) if kind is float else x)  # the graph must know that it may be NaN
    return symbols(objects(elements).reshape(shape), kind) if shape else elements[0]


def stage_case(case, random=False):
    """The stage, and what the case returns on it."""
    function, names = function_for(case)
    stage = Stage(exact=False)
    starts = np.cumsum([0, *(math.prod(VARIABLES[name][1]) for name in names)]).tolist()
    variables = [symbolic(stage.graph, name, first, random) for name, first in zip(names, starts)]
    return stage, stage.call(function)(*variables)


def sample(rng, name, edges):
    """A value for a variable."""
    kind, shape = VARIABLES[name]
    if kind is bool:
        return rng.random(shape) < 0.5
    if kind is int:
        return rng.integers(-4, 5, shape) if edges == "ties" else rng.integers(-2, 2, shape)
    values = rng.normal(0.3, 1.2, shape)
    if edges == "ordinary":
        return values
    share = 1.0 if edges == "ties" else 0.3 if shape else 0.6
    return np.where(rng.random(shape) < share, rng.choice(EDGES[edges], shape), values)


def parts_of(result):
    """The arrays and the numbers in a result."""
    if type(result) in (tuple, list):
        return [part for x in result for part in parts_of(x)]
    return [] if result is None else [result]


def kind_letter(x):
    if type(x) is Node or isinstance(x, Symbols):
        return x.dtype.kind
    kind = np.asarray(x).dtype.kind
    return symbols(np.asarray(x)).dtype.kind if kind == "O" else kind


def disagreement(case, edges, random=False):
    """How the graph of a case differs from the case itself; None if it does not."""
    function, names = function_for(case)
    stage, staged = stage_case(case, random)
    ours = parts_of(staged)
    elements = [objects(x) for x in ours]
    roots = [*stage.misses, *(x for part in elements for x in part.flat)]
    nodes = stage.graph.nodes if "for s in" in case else list(below(roots, lambda node: False))
    rng = np.random.default_rng(0)
    compared = 0
    for edge in np.repeat(edges, TRIALS):
        values = [np.array(sample(rng, name, edge)) for name in names]
        evaluation = _Evaluation([float(x) for value in values for x in value.flat])
        evaluation.run(nodes)
        numbers = [evaluation.values[x.index] if type(x) is Node else x for x in roots]
        fails = any(numbers[: len(stage.misses)]) or any(ops.is_failed(float(x)) for x in numbers)
        at = f"at {dict(zip(names, (x.tolist() for x in values)))}"
        try:
            theirs = parts_of(function(*(x[()] for x in values)))
        except (ArithmeticError, LookupError, ValueError) as error:
            if fails:
                continue
            return f"does not fail with {error!r} {at}"
        if fails:
            return f"fails {at}"
        forms = [[(objects(x).shape, kind_letter(x)) for x in parts] for parts in (ours, theirs)]
        if forms[0] != forms[1]:
            return f"has the form {forms[0]} for {forms[1]} {at}"
        got = np.array(numbers[len(stage.misses) :], float)
        wanted = np.array([number for x in theirs for number in np.asarray(x, float).flat])
        if not np.allclose(got, wanted, 1e-9, 1e-12, equal_nan=True):
            return f"gives {got} for {wanted} {at}"
        compared += 1
    return None if compared else "always fails"


def assert_all_agree(group, random=False):
    wrong = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for case, edges in group:
            try:
                how = disagreement(case, edges, random)
            except Unstageable as reason:
                how = f"is refused: {reason}"
            if how:
                wrong.append(f"{case}   {how}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("group", GROUPS)
def test_a_rule_does_what_its_function_does(group):
    assert_all_agree(GROUPS[group])


def test_so_does_a_sort_of_draws():
    assert_all_agree([case for case in ORDERING if "sort" in case[0] or "median" in case[0]], random=True)


def test_a_ufunc_of_truths_and_integers_has_numpys_type():
    group = []
    for name in FUNCTIONS.keys() - {"reciprocal"}:
        ufunc = getattr(np, name, None)
        for inputs in ("mn", "kl", "mk") if isinstance(ufunc, np.ufunc) else ():
            ones = [np.ones(1, VARIABLES[x][0]) for x in inputs[: ufunc.nin]]
            if name.startswith(("bitwise", "invert")) and inputs != "mn":
                continue
            try:
                with np.errstate(all="ignore"):
                    narrow = ufunc(*ones).dtype == np.float16  # which we take as double
            except TypeError:
                continue
            if not narrow:
                group += cases(f"np.{name}({', '.join(inputs[: ufunc.nin])})", SMOOTH)
    assert_all_agree(group)


@cache
def calls():
    """For each function that a case calls by name: the counts of positional arguments, and the keywords."""
    found = {}
    for case, _ in sum(GROUPS.values(), []):
        for call in ast.walk(ast.parse(case.replace("\\n", "\n"))):
            if isinstance(call, ast.Call) and "(" not in (name := ast.unparse(call.func)):
                if name.partition(".")[0] not in {*VARIABLES, "t", "row"}:
                    counts, keywords = found.setdefault(eval(name, dict(SCOPE)), (set(), set()))
                    counts.add(len(call.args))
                    keywords.update(keyword.arg for keyword in call.keywords)
    return found


def parameters_of(function):
    try:
        return inspect.signature(function).parameters
    except ValueError:
        return {}


def positional(function):
    return [name for name, x in parameters_of(function).items() if x.kind < x.VAR_POSITIONAL]


ALL_RULES = RULES | {pd.cut: cut}


def test_every_rule_has_a_case():
    assert not [function for function in {*ALL_RULES, *ON_OBJECTS} if function not in calls()]
    text = " ".join(case for case, _ in sum(GROUPS.values(), []))
    assert not [name for name in (*METHODS, *UFUNC_METHODS.keys() - {"__call__"}) if f".{name}(" not in text]
    trees = [ast.parse(case) for case, _ in OPERATIONS]
    used = {type(node).__name__ for tree in trees for node in ast.walk(tree)}
    spelt = {"mul": "Mult", "truediv": "Div", "floordiv": "FloorDiv", "and": "BitAnd", "or": "BitOr"}
    spelt |= {"le": "LtE", "ge": "GtE", "ne": "NotEq"}
    assert not [name for name in OPERATORS if spelt.get(name, name.title()) not in used]


def test_every_argument_that_a_rule_handles_has_a_case():
    untried = []
    for function, rule in ALL_RULES.items():
        counts, keywords = calls()[function]
        tried = {*positional(rule)[: max(counts)], *positional(function)[: max(counts)], *keywords}
        real = parameters_of(function) or parameters_of(rule)
        for name, x in parameters_of(rule).items():
            if name not in tried and name in real and x.kind is not x.VAR_POSITIONAL:
                untried.append((function.__name__, name))
    assert not untried


def test_a_rules_positional_parameters_are_the_first_of_its_functions():
    for function, rule in ALL_RULES.items():
        for ours, real in zip(positional(rule), positional(function)):
            assert ours == real or parameters_of(function)[real].kind is inspect.Parameter.POSITIONAL_ONLY, function


def test_any_other_argument_is_refused_by_name():
    refused = 0
    for function, rule in ALL_RULES.items():
        for name, x in parameters_of(function).items():
            named = x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)
            if named and name not in parameters_of(rule) and name != "out":
                stage = Stage(exact=False)
                with pytest.raises(Unstageable, match=f"`{name}`"):
                    stage.call(function)([stage.graph.input(0)], **{name: object()})
                refused += 1
    assert refused > 30


REFUSED = {
    "np.quantile(v, 0.5, method='lower')": "`method`",
    "np.quantile(v, 0.5, None, None, False, 'lower')": "`method`",
    "np.searchsorted(v, x, 'left', [0, 1, 2, 3])": "`sorter`",
    "np.add(v, w, where=m)": "`where`",
    "np.subtract.reduce(v, initial=0, where=m)": "`where`",
    "np.mean(v, dtype=int)": "`dtype`",
    "np.linalg.norm(A, 2)": "`ord`",
    "np.trace(M, out=np.array(x))": "`out`",
    "max(v, key=abs)": "`key`",
    "int(x, 2)": "argument 2|`base`",
    "pd.cut(v, 3)": "`bins`",
    "pd.cut(v, [0, 1, 2], labels=[2, 1]) > 1": "categories",
    "stats.norm.cdf(x, size=2)": "`size`",
    "stats.beta(x, 1).mean()": "beta.mean",
    "stats.poisson.pmf(1, x)": "poisson.pmf",
    "np.isreal(v)": "isreal",
    "np.linalg.inv(x * np.eye(13))": "rows",
    "np.piecewise(v, [m], [lambda t: t - t.mean()])": "mixes",
    "np.where(m)": "length",
    "v[m]": "length",
    "t = A[i]; A[0] = x; t + 1": "which object",
    "A[i].fill(x)": "a random index picks",
    "[0] * i": "length",
    "len(range(i))": "length",
    "sorted([(x, 1), (y, 2)])": "tuple",
    "max([x, 1], [y, 2])": "list",
    "x.is_integer()": "is_integer",
    "i << 1": "lshift",
    "k & l": "bits",
    "x * 1j": "complex",
    "np.vectorize(round)(x)": "cannot be read",
    "np.polynomial.legendre.legfit(v, w, 1)": "",
    "pd.Series(v).rolling(2).mean()": "",
    "np.add(C, 1, out=C)": "made elsewhere",
}


@pytest.mark.parametrize(("case", "reason"), REFUSED.items())
def test_what_we_cannot_do_is_never_taken_for_the_simulators_own_exception(case, reason):
    """Under a random test, an ordinary exception would leave those runs with no likelihood."""
    with pytest.raises(Unstageable, match=reason or None):
        stage_case(f"if p: {case}\\n0")
