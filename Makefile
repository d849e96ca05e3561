PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
COMMA := ,
export PATH := $(BIN):$(PATH)

.PHONY: demo lab docs test test-slow lint pytest nbdev-test export paper bench sbibm opaque peers likelihoods london calibration

demo: .venv/has-core
	$(BIN)/python -c "from reabc_nb.course._demo import demo; demo(); print('Saved demo.png')"

lab: .venv/has-dev
	$(BIN)/jupyter lab nbs/index.ipynb

# Only this target needs Quarto. It runs no notebook, and so needs no .venv.
docs:
	@command -v quarto >/dev/null || { echo "make docs needs Quarto: get it from https://quarto.org/docs/get-started/, or with 'conda install -c conda-forge quarto'" >&2; exit 1; }
	quarto render

# The tests fill both cores with processes, so BLAS gets no threads of its own.
test test-slow: export OMP_NUM_THREADS := 1
test: .venv/has-dev
	$(MAKE) -j2 engine-infer engine-smc2 engine-joint_smc engine-graph lint
	$(MAKE) -j2 pytest nbdev-test

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Fills numba's cache once, or each process of the tests would compile the engine for itself.
engine-%: .venv/has-dev
	$(BIN)/python -c "import reabc_nb as r, scipy.stats as s; m = r.Model(lambda t, u: t + u, prior={'t': s.norm()}, observed=0, latent=1); r.$*(m, seed=1, progress=False$(if $(filter infer,$*),$(COMMA) condition=False$(COMMA) max_simulations=2000,$(COMMA) tolerance=0.5))"

engine-graph: .venv/has-dev
	$(BIN)/python -c "import reabc_nb as r, scipy.stats as s; r.infer(lambda t, rng: rng.normal(rng.normal(t)), prior={'t': s.norm()}, observed=0, progress=False).simulate(1)"

# Side by side, so that neither leaves a core idle while it waits.
pytest: .venv/has-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test-slow: .venv/has-dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow
	grep -rl --include='*.ipynb' --exclude-dir='.*' --exclude-dir=4_experiments '"#| slow' nbs \
		| MPLBACKEND=agg xargs -P 2 -n 1 $(BIN)/nbdev_test --flags slow --n_workers 0 --path

nbdev-test: .venv/has-dev
	MPLBACKEND=agg $(BIN)/nbdev_test --n_workers 2

export: .venv/has-dev
	$(BIN)/ruff format .
	$(BIN)/nbdev_clean
	$(BIN)/nbdev_export

# Each of these measures afresh, on an otherwise idle machine, and redraws its notebooks from the new tables.
# One that is interrupted leaves a mark, and goes on from its last finished run when it is made again.
EXPERIMENTS := nbs/4_experiments
define measure
	cd $(EXPERIMENTS)/results && if [ ! -e $@.unfinished ]; then rm -rf $(1) && touch $@.unfinished; fi
	$(BIN)/jupyter execute --inplace --timeout=-1 $(sort $(wildcard $(addprefix $(EXPERIMENTS)/,$(2))))
	$(BIN)/nbdev_clean
	rm $(EXPERIMENTS)/results/$@.unfinished
endef

paper: .venv/has-dev
	$(call measure,gaussian* cost* network*,0*.ipynb)

bench: .venv/has-dev .venv/has-bench
	$(call measure,bench_*,10_* 11_* 12_* 13_* 14_* 16_*)

sbibm: .venv/has-dev .venv/has-bench
	$(BIN)/pip install -q --no-deps sbibm==1.1.0
	$(call measure,sbibm*,20_*)

opaque: .venv/has-dev
	$(BIN)/pip install -q networkx
	$(BIN)/pip install -q --no-deps elfi==0.8.8 EoN==2.0
	$(call measure,opaque*,24_*)

peers: .venv/has-dev .venv/has-bench
	$(call measure,peers*,19_* 21_*)

# particles needs NumPy 1, so it gets an environment of its own.
likelihoods: .venv/has-dev
	$(BIN)/pip install -q numpyro pypomp==1.1.0
	$(PYTHON) -m venv .venv/particles && .venv/particles/bin/pip install -q particles==0.4
	$(call measure,likelihoods*,23_*)

london: .venv/has-dev
	$(BIN)/pip install -q --no-deps pypomp==1.1.0
	$(call measure,london* refitting*,25_* 26_*)

calibration: .venv/has-dev
	$(call measure,calibration*,22_*)

.venv/bin/python:
	$(PYTHON) -c "import sys; sys.exit('reabc_nb needs Python 3.11 or newer: try make PYTHON=python3.11' if sys.version_info < (3, 11) else 0)"
	$(PYTHON) -m venv .venv

# With LOWEST=1, a new .venv gets the lowest version that settings.ini declares of each dependency.
PINS = $(if $(LOWEST),$(shell grep -E '^(arviz_|dask_)?requirements' settings.ini | grep -oE '[^ ]+>=[^ ]+' | sed "s/>=/==/; s/.*/'&'/"))

.venv/has-%: settings.ini | .venv/bin/python
	$(BIN)/pip install -q -e '.$(if $(filter core,$*),,[$*])' $(PINS)
	touch $@
