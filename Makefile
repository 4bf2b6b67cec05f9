# Every target sets up its own environment, in .venv. Variables:
#   REPS  replications of each cell       JOBS  workers
#   RHC   the RHC file; without it, the file is downloaded
#   OUT   the folder that receives results/ and figures/
#   PYTHON  the interpreter, 3.11 to 3.14
#   ARGS  further arguments of the study, such as "setting=AMR p=1600"
REPS ?= 1000
JOBS ?= all
OUT ?= .
PYTHON ?= python3
VENV ?= .venv
THEORY_REPS ?= $(shell test $(REPS) -lt 300 && echo $(REPS) || echo 300)
FAMILIES_REPS ?= $(shell test $(REPS) -lt 200 && echo $(REPS) || echo 200)
READINGS_REPS ?= $(shell test $(REPS) -lt 100 && echo $(REPS) || echo 100)
TASKS ?= 200

PY = $(VENV)/bin/python
# Only the whole study may replace the published results.
WHOLE = $(if $(ARGS),,$(shell test $(REPS) -ge 1000 && test $(THEORY_REPS) -ge 300 && test $(FAMILIES_REPS) -ge 200 && echo yes))
PUBLISH = $(if $(WHOLE),overwrite=true)
WHERE = out="$(OUT)" n_jobs=$(JOBS)

.PHONY: reproduce beyond calibration lottery quick theory families figures verify slurm test test-slow test-all test-lowest lint docs bench
.NOTPARALLEL:

reproduce: export PMT_JOB = study=$(REPS) far=$(THEORY_REPS) readings=$(READINGS_REPS)
reproduce: hint run-study run-far run-case-study run-readings
	$(PY) -m experiments.report $(WHERE) $(PUBLISH) 'parts=[study,far]'

beyond: export PMT_JOB = beyond=$(REPS) theory=$(THEORY_REPS) families=$(FAMILIES_REPS)
beyond: run-beyond run-theory run-families
	$(PY) -m experiments.report $(WHERE) $(PUBLISH) 'parts=[beyond,theory,families]'

quick:
	$(MAKE) reproduce REPS=2 OUT=quick

run-study: $(VENV)/installed
	@test -z "$(RHC)" || ls $(if $(filter ~%,$(RHC)),$(RHC),"$(RHC)") >/dev/null
	$(PY) -m experiments.run $(WHERE) reps=$(REPS) $(ARGS)

theory: run-theory
	$(PY) -m experiments.report $(WHERE)

families: run-families
	$(PY) -m experiments.report $(WHERE)

calibration: $(VENV)/installed
	$(PY) -m experiments.calibration $(WHERE) $(if $(filter file,$(origin REPS)),,reps=$(REPS))

lottery: $(VENV)/installed
	$(PY) -m experiments.lottery $(WHERE) $(if $(filter file,$(origin REPS)),,reps=$(REPS))

figures: $(VENV)/installed
	$(PY) -m experiments.report $(WHERE) summarise=false

verify: $(VENV)/installed
	$(PY) -m experiments.verify $(WHERE) $(if $(RHC),rhc="$(RHC)")

slurm: $(VENV)/installed
	PYTHON="$(abspath $(VENV))/bin/python" OUT="$(OUT)" TASKS=$(TASKS) \
		bash slurm/submit.sh reps=$(REPS) $(ARGS)

test: TESTS = not slow
test-slow: TESTS = slow
test test-slow test-all: $(VENV)/installed-test
	$(PY) -m compileall -q pmt experiments
	-$(PY) -m experiments.compile
	OMP_NUM_THREADS=1 $(PY) -m pytest -n auto --maxprocesses 4 --dist worksteal -m "$(TESTS)"

# A quick test with every dependency at the lowest version that pyproject.toml permits.
LOWEST = build/lowest
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/helpers/lowest_versions.py >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --prefer-binary -c $(LOWEST)/constraints.txt -e ".[test]"
	PMT_CACHE_DIR="$(abspath $(LOWEST))/solver" $(LOWEST)/bin/python -m pytest -n auto --maxprocesses 4 \
		tests/estimators tests/analysis tests/tables tests/simulation/general tests/experiments/test_report.py

lint: $(VENV)/installed-test
	$(PY) -m ruff check
	$(PY) -m ruff format --check
	$(PY) -m mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)/installed-docs
	$(PY) -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo 'Open build/site/index.html'

BENCHMARKS ?= engine speed ml_path large scale study_speed arithmetic start criterion_scale judge ablation zeros \
	analysis_memory cv_glmnet path_end standardization
bench: $(VENV)/installed-bench
	for name in $(BENCHMARKS); do $(PY) -m benchmarks.$$name || exit; done

.PHONY: hint run-study run-far run-beyond run-theory run-families run-case-study run-readings
hint:
	@test $(REPS) -le 20 || printf '%s\n' \
		"For a first report sooner, stop with Ctrl-C and run: make reproduce REPS=20" \
		"Nothing is lost: a longer run goes on from the replications that are stored."

run-far: $(VENV)/installed
	$(PY) -m experiments.run --config-name far $(WHERE) reps=$(THEORY_REPS)

run-beyond: $(VENV)/installed
	$(PY) -m experiments.run --config-name beyond $(WHERE) reps=$(REPS) $(ARGS)

run-theory: $(VENV)/installed
	$(PY) -m experiments.run --config-name theory $(WHERE) reps=$(THEORY_REPS)

run-families: $(VENV)/installed
	$(PY) -m experiments.run --config-name families $(WHERE) reps=$(FAMILIES_REPS)

run-case-study: $(VENV)/installed
	$(PY) -m experiments.case_study $(WHERE) $(PUBLISH) data=rhc $(if $(RHC),data.path="$(RHC)",data.optional=true)

run-readings: $(VENV)/installed
	$(PY) -m experiments.readings $(WHERE) $(if $(filter 100,$(READINGS_REPS)),$(and $(RHC),$(PUBLISH))) reps=$(READINGS_REPS) $(if $(RHC),rhc="$(RHC)")

# The environment is made again when PYTHON names another Python than the one that made it.
# Without a PYTHON of the user's, one that exists is kept.
IDENTIFY = -c 'import os, sys; print(os.path.realpath(sys.base_prefix), *sys.version_info[:2])'
HAVE := $(shell $(PY) $(IDENTIFY) 2>/dev/null)
WANT := $(if $(filter file,$(origin PYTHON)),$(HAVE),$(shell $(PYTHON) $(IDENTIFY) 2>/dev/null))
OTHER_PYTHON := $(shell test -n "$(HAVE)" && test "$(HAVE)" = "$(WANT)" || echo other-python)
SUPPORTED = $(shell $(PYTHON) -c 'import sys; print((3, 11) <= sys.version_info[:2] <= (3, 14))' 2>/dev/null)
INSTALL = $(PY) -m pip install --quiet --prefer-binary --editable

.PHONY: other-python
other-python:
	$(if $(filter True,$(SUPPORTED)),,$(error pmt needs Python 3.11 to 3.14, which $(PYTHON) is not. Name one, as in: make PYTHON=python3.12))
	$(PYTHON) -m venv $(if $(wildcard $(VENV)/pyvenv.cfg),--clear) $(VENV)

$(VENV)/installed: pyproject.toml $(OTHER_PYTHON)
	@test -x $(VENV)/bin/pip || $(PY) -m ensurepip --default-pip >/dev/null
	$(INSTALL) .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(INSTALL) ".[$*]"
	touch $@
