PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FUZZ_SECONDS ?= 600
# One more than two cores, since many tests wait on a device in real time.
TEST_JOBS ?= 3
PYTEST := $(BIN)/pytest -q -n $(TEST_JOBS) --dist worksteal
C_SOURCES := $(wildcard cext/*.[ch] cext/build_*.py cext/device/*.[ch])

# Small matrices gain nothing from threads, and the tests run side by side.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-all lint firmware-test install-test wine-test bench sweep fuzz generate pin

demo: $(VENV)/.built
	$(BIN)/wbsn run characterize --sim

# Many tests start a new Python, which would compile the source again if bytecode is not written.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q protocol cext host hil src/wbsn/_util src/wbsn/cli
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m wbsn.protocol.generate --check

firmware-test: $(VENV)/.dev
	$(MAKE) -C cext/device/firmware BUILD=$(CURDIR)/build/firmware
	$(BIN)/pytest -q tests/cext/device

install-test: $(VENV)/.dev
	tests/installs.sh $(abspath $(BIN))/python
	tests/lowest_versions.sh $(abspath $(BIN))/python

# `make wine-test ONLY=tests/util` runs only those tests.
wine-test: $(VENV)/.dev
	nice tests/wine/run.sh $(abspath $(BIN))/python $(ONLY)

# `make bench ONLY=decode` runs one.
bench: $(VENV)/.dev
	@set -e; for script in tests/bench/$(or $(ONLY),*).py; do \
		echo; echo "== $$script"; $(BIN)/python $$script; done

sweep: $(VENV)/.dev
	$(BIN)/python -m tests.sweeps.production
	$(BIN)/python -m tests.sweeps.coverage
	$(BIN)/python -m tests.sweeps.hard_signals
	$(BIN)/python -m tests.sweeps.false_alarms --boards 150 --first 1000
	$(BIN)/python -m tests.sweeps.devices
	$(BIN)/python -m tests.sweeps.soak
	$(BIN)/python -m tests.sweeps.significance
	$(BIN)/python -m tests.sweeps.mutation
	$(BIN)/python -m tests.mutation.further_cases

fuzz:
	tests/cext/fuzz_decoder.sh build/fuzz-decoder -max_total_time=$(FUZZ_SECONDS)
	tests/cext/device/fuzz_device.sh build/fuzz-device -max_total_time=$(FUZZ_SECONDS)

generate: $(VENV)/.built
	$(BIN)/python -m wbsn.protocol.generate

pin: $(VENV)/.dev
	$(BIN)/python -m tests.interface.surface

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: pyproject.toml setup.py $(C_SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml setup.py $(C_SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e '.[dev]'
	touch $(VENV)/.built $@
