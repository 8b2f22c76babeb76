# `make help` lists the targets. docs/installing.md describes the variables.

DOLFINX ?= wheel
MPIEXEC ?= mpiexec
ENGINE ?= docker
TARGET ?= wheel
CONDA ?= micromamba
CONDA_ENV ?= build/conda
IMAGE = dolfinx_sparsectl:$(TARGET)

ifeq ($(DOLFINX),wheel)
  STAMPS = .venv/.done-$(1)
  export PATH := $(CURDIR)/.venv/bin:$(PATH)
  INTERPRETER = .venv/bin/python
  DOCS_STAMP = build/docs-venv/.done
  DOCS_INTERPRETER = build/docs-venv/bin/python
else ifeq ($(DOLFINX),system)
  # The user's environment is theirs: install nothing, and import the package from this folder.
  STAMPS =
  export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
  INTERPRETER = $(or $(PYTHON),python3)
  DOCS_INTERPRETER = $(INTERPRETER)
else
  $(error DOLFINX must be "wheel" or "system", not "$(DOLFINX)")
endif

LAUNCH = MPIEXEC="$(MPIEXEC)" bash .ci/mpiexec.sh

.NOTPARALLEL:
.PHONY: help env demo test test-complex test-0.9 test-conda lint docs bench figures lock image images image-demo image-test

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9.-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

env: $(call STAMPS,env) ## Build .venv with the pinned wheel stack
	@:

demo: env ## Place actuators for the Helmholtz problem, on 2 ranks
	$(LAUNCH) $(or $(RANKS),2) "$(INTERPRETER)" -m mpi4py demos/helmholtz.py $(ARGS)

test: env ## Run the tests on 1 and on 3 ranks
	@MPIEXEC="$(MPIEXEC)" bash .ci/test.sh "$(INTERPRETER)" "$(or $(RANKS),1 3)" $(ARGS)

test-complex: .venv-complex/.done ## Repeat the tests on the wheel with complex scalars
	@PATH="$(CURDIR)/.venv-complex/bin:$$PATH" MPIEXEC="$(MPIEXEC)" \
		bash .ci/test.sh .venv-complex/bin/python "$(or $(RANKS),1 3)" $(ARGS)

test-0.9: ## Repeat the tests on Debian's DOLFINx 0.9, in a chroot (needs root and mmdebstrap)
	@bash docker/chroot.sh make test

# conda's MPICH 4.3 cannot make waiting ranks sleep, so 3 ranks on 2 cores would reach TIME_LIMIT.
test-conda: $(CONDA_ENV)/bin/pytest ## Repeat the tests on conda-forge's DOLFINx 0.10
	@PATH="$(abspath $(CONDA_ENV))/bin:$$PATH" PYTHONPATH="$(CURDIR)" MPIEXEC="$(MPIEXEC)" \
		bash .ci/test.sh "$(abspath $(CONDA_ENV))/bin/python" "$(or $(RANKS),1 2)" $(ARGS)

lint: $(call STAMPS,lint) ## Check style, formatting and types
	"$(INTERPRETER)" -m ruff check .
	"$(INTERPRETER)" -m ruff format --check .
	"$(INTERPRETER)" -m mypy

docs: $(DOCS_STAMP) ## Build the manual as a site, in build/site
	NO_MKDOCS_2_WARNING=1 "$(DOCS_INTERPRETER)" -m mkdocs build $(ARGS)

bench: $(call STAMPS,bench) ## Run the benchmarks
	"$(INTERPRETER)" benchmarks/run.py $(ARGS)

figures: env ## Redraw the figures of the manual
	bash demos/figures.sh

lock: ## Regenerate the lock files from pyproject.toml (needs uv)
	bash docker/lock.sh $(ARGS)

image: ## Build the image of TARGET=wheel or TARGET=debian
	$(ENGINE) build -f docker/Dockerfile --target $(TARGET) -t $(IMAGE) .

images: ## Build both images
	$(MAKE) image TARGET=wheel
	$(MAKE) image TARGET=debian

image-demo: image ## Run the demo in the image
image-test: image ## Run the tests in the image
image-demo image-test:
	$(ENGINE) run --rm --shm-size 1g -e RANKS -e ARGS $(IMAGE) make $(@:image-%=%)

# A stamp is written only after its installation has succeeded.
.venv/.done-env: pyproject.toml docker/requirements.lock
	@bash .ci/venv.sh create
	@bash .ci/venv.sh install --require-hashes --only-binary :all: -r docker/requirements.lock
	@bash .ci/venv.sh install --no-index --no-build-isolation -e ".[binary,test]"
	@touch $@

.venv-complex/.done: export VENV = .venv-complex
.venv-complex/.done: pyproject.toml .ci/complex.lock
	@bash .ci/venv.sh create
	@bash .ci/venv.sh install --require-hashes --only-binary :all: -r .ci/complex.lock
	@bash .ci/venv.sh install --no-index --no-build-isolation -e ".[complex]"
	@touch $@

# An environment that exists is never replaced, since it may be the user's own.
$(CONDA_ENV)/bin/pytest:
	@test ! -e "$(CONDA_ENV)" || { echo "error: $(CONDA_ENV) has no pytest: remove it" >&2; exit 1; }
	$(CONDA) env create --yes --prefix "$(abspath $(CONDA_ENV))" --file docker/environment.yml

.venv/.done-lint: .venv/.done-env .ci/lint.lock
	@bash .ci/venv.sh install --require-hashes --only-binary :all: -r .ci/lint.lock
	@touch $@

# The site needs no DOLFINx. With an environment of its own, it can be built beside .venv.
build/docs-venv/.done: export VENV = build/docs-venv
build/docs-venv/.done: .ci/docs.lock
	@bash .ci/venv.sh create-plain
	@bash .ci/venv.sh install --require-hashes --only-binary :all: --no-compile -r .ci/docs.lock
	@touch $@

.venv/.done-bench: .venv/.done-env
	@bash .ci/venv.sh install --no-build-isolation -e ".[binary,test,bench]"
	@touch $@
