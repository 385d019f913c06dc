PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
# One thread for each test process, or their thread pools fight.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto \
	--maxprocesses 4 --dist worksteal --ignore tests/dolfin --ignore tests/mpi

.PHONY: setup train test test-random test-slow test-dolfin test-mpi test-install test-lowest lint docs tutorial-pictures reproduce benchmark

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

train: $(READY)
	$(BIN)/python scripts/train.py --strategy mixed

test: $(READY)
	$(PYTEST) -m 'not slow'

test-slow: $(READY)
	$(PYTEST) -m slow

test-dolfin: $(READY)
	scripts/setup_dolfin.sh
	.venv-dolfin/bin/python -m pytest -q tests/dolfin

test-mpi: $(READY)
	scripts/setup_mpi.sh
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-mpi/bin/python -m pytest -q tests/mpi

# The long mode of the random tests, which takes some hours of processor time.
test-random: export NNCONTROL_RANDOM_FORMS ?= 2000
test-random: export NNCONTROL_RANDOM_PROBLEMS ?= 500
test-random: $(READY)
	$(PYTEST) tests/fem/forms/test_random_forms.py \
		$(shell grep -rl --include='test_*.py' NNCONTROL_RANDOM_PROBLEMS tests)
	scripts/setup_dolfin.sh
	.venv-dolfin/bin/python -m pytest -q tests/dolfin/test_random_forms.py

test-install: $(READY)
	scripts/check_install.sh

test-lowest:
	PYTHON=$(PYTHON) scripts/check_lowest.sh

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/docs-ready: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[docs]'
	touch $@

docs: .venv/docs-ready
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

tutorial-pictures: $(READY)
	NNCONTROL_REDRAW=1 $(PYTEST) tests/test_docs.py -k 'blocks and tutorials/'

reproduce: $(READY)
	$(BIN)/python scripts/reproduce.py

benchmark: $(READY)
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/threads.py
	$(BIN)/python benchmarks/laws.py
	$(BIN)/python benchmarks/bounds.py
	$(BIN)/python benchmarks/topology.py
	$(BIN)/python benchmarks/shapes.py
	$(BIN)/python benchmarks/family.py
	$(BIN)/python benchmarks/multipliers.py
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/posterior.py
	$(BIN)/python benchmarks/advection.py
	$(BIN)/python benchmarks/survey.py
	$(BIN)/python benchmarks/waves.py
	$(BIN)/python benchmarks/batches.py
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/refinement.py
	$(BIN)/python benchmarks/adaptivity.py
