# Every target sets up what it needs first. See docs/installing.md.
VENV ?= .venv
export VENV
export PATH := $(if $(filter /%,$(VENV)),,$(CURDIR)/)$(VENV)/bin:$(PATH)

# Open MPI, unlike MPICH, refuses to run as root or with more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

SETUP = @bash .ci/setup
# Before 4.4, make looks commands up in its own PATH and not in the exported one; env does not.
RUN = env
PYTEST = OPENBLAS_NUM_THREADS=1 python -m pytest
RANKS ?= 2
WORKERS ?= auto

.PHONY: help setup demo test lint docs benchmark notebooks container-check
.NOTPARALLEL:

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 18

setup: ## install the package into .venv
	$(SETUP)

demo: setup ## solve two problems on two ranks
	$(RUN) mpirun -n $(RANKS) fem-eig solve box3d --count 10 --degree 2
	$(RUN) mpirun -n $(RANKS) fem-eig solve lshape --count 10 --tol 1e-9

# MPI ranks wait by spinning, so the reruns under mpirun get the cores to themselves.
test: ## run the tests; TESTS=tests/geometry picks some
	$(SETUP) test
ifdef TESTS
	$(PYTEST) $(TESTS)
else
	$(PYTEST) -n $(WORKERS) --dist worksteal --ignore tests/test_ranks.py
	$(PYTEST) tests/test_ranks.py
endif

lint: ## check style and types
	$(SETUP) lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# -E reads every page anew, since the examples' output depends on the code.
docs: ## build the manual into build/docs/html, running its examples
	$(SETUP) docs
	OPENBLAS_NUM_THREADS=1 python -m sphinx -M html docs build/docs -E --fail-on-warning

benchmark: ## compare with other solvers; ARGS go to benchmarks/run.py
	$(SETUP) benchmark
	$(RUN) python benchmarks/run.py $(ARGS)

notebooks: ## open the notebooks in JupyterLab
	$(SETUP) notebook
	for source in demos/notebooks/*.py; do \
		[ -e "$${source%.py}.ipynb" ] || jupytext --to ipynb "$$source" || exit; \
	done
	$(RUN) jupyter lab $(ARGS) demos/notebooks

container-check: ## build the images with buildah and run them (as root)
	bash containers/check.sh
