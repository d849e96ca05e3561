"""A Hypothesis strategy for the source text of simulators, written in the ways that could trip up the rewriting."""

from hypothesis import strategies as st

OURS = "_rng _single _number _placed _np _turn _settle _watch _rvs _slots_noise _chain_12 _helper_13 _c0 _a0 _r".split()
OURS += ["_x", "_s", "_labelled", "_miss", "_pulse", "_turns1"]
HELPERS = """
def {jitter}(x, rng):
    return 0.5 * x + rng.normal(0, 0.75)

def {decay}(x, rate=1.0):
    return x * np.exp(-rate)

def {harvest}(v):
    taken = 0.5 * v
    v -= taken
    return taken

def {path}(n, rng):
    return rng.normal(0, 0.6) if n == 0 else 0.9 * {path}(n - 1, rng) + rng.normal(0, 0.55)
"""
# In these forms, S is a scalar, V a vector of three, D and E a scalar and a vector draw, K a draw's own constant.
DRAWS = ["normal(0.1 * x, K", "uniform(-1, K", "laplace(0, K", "exponential(K", "poisson(K", "gamma(K, 0.5"]
DRAWS += ["lognormal(0, K / 9", "binomial(4, K / 4", "gumbel(0, K"]
SCALARS = ["D", "D", "theta[0]", "np.tanh(x)", "noise[i]", "shock", "v[i]", "w.sum()", "y"]
SCALAR_FORMS = ["S + S", "S - S", "0.3 * (S)", "(S) / 3", "-(S)", "np.exp(0.1 * np.tanh(S))", "abs(S)", "float(S)"]
SCALAR_FORMS += ["{jitter}(S, rng)", "{decay}(S)", "(S if x > 0 else S)", "1.0 * (rng.uniform(0, K) < 0.5 + 0.1 * y)"]
SCALAR_FORMS += ["(V).sum()", "D * {decay}(y, 2.0)", "y * np.exp(0.1 * D)", "rng.normal(np.tanh(S), K)"]
VECTORS = ["E", "E", "v", "w", "noise", "{harvest}(v)", "{harvest}(w)", "rng.normal(v, K)"]
VECTOR_FORMS = ["V + V", "V - V", "(S) + V", "(V) * 0.5", "np.cumsum(V)", "np.sort(V)", "(V) - {harvest}(v) / 2"]
VECTOR_FORMS += ["np.array([S + 0.1 * j for j in range(3)])", "(V)[::-1]"]
LINES = [
    "x = S",
    "x += S",
    "x -= D",
    "y = np.tanh(S)",
    "x, y = y, np.tanh(S)",
    "v = 0.5 * v + E",
    "v += V",
    "v[i] += S",
]
LINES += [
    "v = 1.0 * x + np.cumsum(E)",
    "w = v",
    "w = 1.0 * (V)",
    "w *= 0.5",
    "v[1:] = noise[:2]",
    "x = 0.5 * x + noise[i]",
]
HEADS = ["for i in range(3):", "if D < 0.8:", "if x > y:", "while rng.uniform(0, K) < 0.4:"]
# numba takes none of these.
PLAIN_SCALARS = ["(lambda a: a + D)(S)", "sum(S for _ in range(2))", "{path}(2, rng)", "rng.choice([x, y, K])"]
PLAIN_SCALARS += ["stats.norm.rvs(y, K, random_state=rng)", "stats.expon(0, K).rvs(None, rng)", "max([S, S])"]
PLAIN_LINES = [
    "x = D + (y := np.tanh(S))",
    "w = rng.choice(np.array([v, K * w]))",
    "rng.shuffle(w)",
    "rng.random(out=w)",
]
PLAIN_LINES += ["try: x = rng.exponential(y * K)\nexcept ValueError: x = S", "x += np.random.normal(0, K)"]


@st.composite
def simulators(draw, compilable=False, depth=2):
    """The text of a module with a function `simulator(theta, rng)`, which returns eight numbers."""
    constants = iter(range(1, 10**6))

    def pick(options):
        return draw(st.sampled_from(options))

    def fill(form, depth):
        parts = {
            "S": lambda: fill(
                pick(SCALARS + (SCALAR_FORMS + PLAIN_SCALARS * (not compilable)) * (depth > 0)), depth - 1
            ),
            "V": lambda: fill(pick(VECTORS + VECTOR_FORMS * (depth > 0)), depth - 1),
            "D": lambda: fill(f"rng.{pick(DRAWS)})", 0),
            "E": lambda: fill(f"rng.{pick(DRAWS)}, 3)", 0),
            "K": lambda: f"{1 + next(constants) / 1000:.3f}",
        }
        return "".join(
            parts[c]() if c in parts and form[i : i + 5] not in ("Value", "Error") else c for i, c in enumerate(form)
        )

    def block(depth):
        for _ in range(draw(st.integers(1, 4))):
            line = pick(LINES + PLAIN_LINES * (not compilable) + HEADS * 2 * (depth > 0))
            yield from fill(line, 2).split("\n")
            if line in HEADS:
                yield from (f"    {inner}" for inner in block(depth - 1))
            if line.startswith("if") and draw(st.booleans()):
                yield "else:"
                yield from (f"    {inner}" for inner in block(0))
            yield "x = min(max(x, -5.0), 5.0)"

    start = ["x, y, v, w, i = 0.0, 0.5, np.zeros(3), np.ones(3), 0", "noise = rng.normal(0, 0.5, 3)"]
    start += ["shock = 0.3 * rng.normal(0, 0.45)"]
    end = "return np.arcsinh(np.concatenate((v, w, np.array([x, y])))) + rng.normal(0, 0.25, 8)"
    body = "\n    ".join([*start, *block(depth), end])
    names = draw(st.lists(st.sampled_from(OURS), min_size=5, max_size=5, unique=True))
    text = f"from scipy import stats\n{HELPERS}\ndef simulator(theta, rng):\n    {body}\n"
    return text.format(**dict(zip(("jitter", "decay", "harvest", "path"), names))).replace("shock", names[4])
