# Every target sets up what it needs in $(VENV), from python3 (3.11 or later) alone.

PYTHON ?= python3
VENV ?= .venv
CASE ?= goc500
# Optional extras, separated by commas: cuda12, julia, dask, export, pandapower, parquet, xlsx.
EXTRAS ?=

BIN := $(VENV)/bin
USER_SETUP := $(VENV)/.installed-$(or $(EXTRAS),base)
DEV_SETUP := $(VENV)/.installed-dev
# The tests start many processes, and each would compile the package's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help setup train test sanitize no-kernels bench lint lock

help:
	@echo 'make setup [EXTRAS=cuda12]   install the dcp command into .venv'
	@echo 'make train CASE=goc500 [ARGS="--costs linear"] [EXTRAS=cuda12]   train a proxy'
	@echo 'make test [ARGS=tests/cli]   run the tests'
	@echo 'make sanitize                test the C++ kernels under sanitizers (Linux, g++)'
	@echo 'make no-kernels              test the main paths in their pure JAX form'
	@echo 'make bench [ARGS=--help]     time the proxy against the solvers'
	@echo 'make lint                    check style and types'
	@echo 'make lock [ARGS=--upgrade]   bring requirements.lock up to date with pyproject.toml'

setup: $(USER_SETUP)

train: $(USER_SETUP)
	$(BIN)/dcp train "$(CASE)" $(ARGS)

bench: $(USER_SETUP)
	$(BIN)/python -m experiments.benchmark $(ARGS)

# XLA's compiler spends an eighth of its time in glibc's malloc, and less with these settings.
test: export GLIBC_TUNABLES ?= glibc.malloc.tcache_count=4096:glibc.malloc.trim_threshold=1073741824:glibc.malloc.mmap_threshold=33554432:glibc.malloc.top_pad=67108864:glibc.malloc.hugetlb=1:glibc.malloc.arena_max=1
# Each worker starts with one half of the tests, in order, since neighbours share traced programs.
test: $(DEV_SETUP)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

# Python was built without the sanitizer, so its library is loaded first. Python's leaks are not ours.
SANITIZED = CXX='g++ -g -fsanitize=address,undefined -fno-sanitize-recover=all' ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)"

# If the build failed, the tests would only be skipped. Ipopt cannot be loaded under the sanitizer.
sanitize: $(DEV_SETUP)
	$(SANITIZED) $(BIN)/python -m dcp_jax --version | grep 'completion: C++ kernels'
	$(SANITIZED) $(BIN)/python -m pytest --capture=sys tests/native/test_fused.py \
		tests/completion/test_factor.py tests/completion/test_eig.py tests/newton/test_ac.py \
		tests/newton/test_conic.py \
		tests/optimum/test_point.py::test_a_row_that_fails_is_nan_with_its_derivative \
		tests/proxy/test_model.py::test_two_half_solves_invert_the_grounded_laplacian \
		-k 'not without_kernels and not ipopt' $(ARGS)

# The two files of commands train, bound, refine, dispatch and certify.
no-kernels: $(DEV_SETUP)
	DCP_NATIVE=0 $(BIN)/python -m pytest tests/completion tests/cli/test_bound.py \
		tests/cli/test_dispatch.py tests/dispatch/test_solve.py tests/optimum/test_point.py $(ARGS)

lint: $(DEV_SETUP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(wildcard dcp_jax/native/*.h dcp_jax/native/*.cc dcp_jax/native/*/*.h)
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
