# Every target sets up what it needs in $(VENV), from python3 (3.11 or later) alone.

PYTHON ?= python3
VENV ?= .venv
CASE ?= goc500
# Optional extras, separated by commas: cuda12, julia, dask, pandapower, parquet, psse, xlsx.
EXTRAS ?=

BIN := $(VENV)/bin
USER_SETUP := $(VENV)/.installed-$(or $(EXTRAS),base)
DEV_SETUP := $(VENV)/.installed-dev

.PHONY: help train test sanitize bench lint lock

help:
	@echo 'make train CASE=goc500 [ARGS="--costs linear"] [EXTRAS=cuda12]   train a proxy'
	@echo 'make test [ARGS=tests/cli]   run the tests'
	@echo 'make sanitize                test the C++ kernels under sanitizers (Linux, g++)'
	@echo 'make bench [ARGS=--help]     time the proxy against the solvers'
	@echo 'make lint                    check style and types'
	@echo 'make lock [ARGS=--upgrade]   bring requirements.lock up to date with pyproject.toml'

train: $(USER_SETUP)
	$(BIN)/dcp train "$(CASE)" $(ARGS)

bench: $(USER_SETUP)
	$(BIN)/python -m experiments.benchmark $(ARGS)

test: $(DEV_SETUP)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

# Python was built without the sanitizer, so its library is loaded first. Python's leaks are not ours.
sanitize: $(DEV_SETUP)
	CXX='g++ -g -fsanitize=address,undefined -fno-sanitize-recover=all' ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		$(BIN)/python -m pytest --capture=sys tests/native/test_fused.py \
		tests/completion/test_factor.py tests/completion/test_eig.py $(ARGS)

lint: $(DEV_SETUP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dcp_jax experiments

lock: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.lock $(ARGS)

# pip is the last thing that venv creates, so an interrupted set-up starts again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=/path/to/python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml requirements.lock | $(BIN)/pip
	@echo 'Installing into $(VENV); the first time takes a few minutes.' >&2
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable '.$(filter-out [base],[$*])'
	@touch $@
