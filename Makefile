PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= build/lowest

TESTS ?= not slow
DEVICE ?= cuda

.PHONY: demo test test-all lint benchmark gpu-check install lowest

demo: $(VENV)/.installed
	$(BIN)/clinmorph demo -o demo

# Two processes of one thread each: most tests are too small to use a second thread.
test: $(VENV)/.installed-test
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile -m '$(TESTS)'

test-all:
	$(MAKE) test TESTS=

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed
	$(BIN)/pip install --quiet picsl-greedy
	test -d "$${CLINMORPH_DATA:-../shared/data}/oasis" || $(BIN)/clinmorph data fetch golghasht oasis
	$(BIN)/python -m benchmarks

gpu-check: $(VENV)/.installed
	$(BIN)/python -m benchmarks.speed.gpu_check --device $(DEVICE) $(if $(filter cpu,$(DEVICE)),--small)

install: $(VENV)/.installed

# The main job, a training step and the services, on the lowest versions that pyproject.toml admits.
# That PyTorch is a download of several GB: KEEP=torch==2.13.0 takes another.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)/venv
	$(PYTHON) tests/lowest_versions.py $(KEEP) > $(LOWEST)/versions.txt
	$(LOWEST)/venv/bin/pip install --quiet --requirement $(LOWEST)/versions.txt '.[cluster]' hypothesis pytest
	rm -rf $(LOWEST)/demo $(LOWEST)/tuned
	$(LOWEST)/venv/bin/clinmorph demo -o $(LOWEST)/demo
	WANDB_MODE=offline $(LOWEST)/venv/bin/clinmorph finetune sparsevm tests/stored/v1/scans -o $(LOWEST)/tuned \
		--steps 1 --config configs/wandb.yaml
	$(LOWEST)/venv/bin/pytest --quiet tests/io/test_read_dicom.py tests/zoo/test_zoo_hub.py tests/cohort/test_cohort_workers.py

# The tested PyTorch goes in first, so that nothing else chooses one. The package accepts a wider range.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q clinmorph
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@
