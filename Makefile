PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
# The workers share the cores, so their idle threads must sleep.
SHARING := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1
PYTEST := $(SHARING) $(BIN)/python -m pytest
WORKERS := --numprocesses auto --maxprocesses 4 --dist loadfile
KERNEL_TESTS := $(addprefix tests/test_,kernels.py sheet_kernels.py rays.py pet_kernels.py tof_kernels.py priors.py \
	scatter_kernel.py cluster_kernels.py)
BUILT_FROM := pyproject.toml CMakeLists.txt $(shell find csrc src -type f)
# The tests start many processes, and each would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-rest test-slow test-all test-sanitized test-emulated test-aarch64 \
	test-lowest test-install lint reference docs bench dist clean

demo: .venv/installed
	$(BIN)/emitomo demo -o demo-output

test: .venv/installed-dev
	$(PYTEST) $(WORKERS) -m quick

test-rest: .venv/installed-dev
	$(PYTEST) $(WORKERS) -m "not quick and not slow"

test-slow: .venv/installed-dev
	$(PYTEST) $(WORKERS) -m slow

test-all: .venv/installed-dev
	$(PYTEST) $(WORKERS)

# Python itself is not built with the sanitizers, so their library must be loaded first.
test-sanitized: .venv/installed-dev build/sanitized/built
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 $(PYTEST) --numprocesses 2 \
		$(KERNEL_TESTS) -m "not slow" -k "not each_pair and not reconstruction" \
		--capture=sys --kernels-from build/sanitized/emitomo

# Runs the AVX-512 kernels on any x86 processor. It needs the SIMDe headers (libsimde-dev).
test-emulated: .venv/installed-dev build/emulated/built
	$(PYTEST) $(KERNEL_TESTS) --kernels-from build/emulated/emitomo

test-aarch64: | $(BIN)/python
	tests/aarch64.sh $(KERNEL_TESTS)

# The lowest versions have wheels only for the lowest Python, which is 3.11.
test-lowest: build/lowest/installed
	$(SHARING) build/lowest/bin/python -m pytest $(WORKERS) -m "not slow" $(TESTS)

test-install: dist
	PYTHON=$(PYTHON) tests/install.sh

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc -name '*.[ch]')

reference: .venv/installed-dev
	$(BIN)/python tests/surface.py

# GALLERY=0 leaves out the examples' figures, and so does not run them.
docs: .venv/installed-docs
	$(BIN)/python -m sphinx --fail-on-warning --keep-going --quiet \
		--define plot_gallery=$(or $(GALLERY),1) docs build/site

bench: .venv/installed-dev
	for each in two_orbit quantitative therapy pet time_of_flight clinical_pet studies \
		scaling kernels cluster cost_model; do \
		$(BIN)/python bench/$$each.py || exit; done

# The wheel is built from the sdist, and then given its own copy of the OpenMP runtime.
dist: | $(BIN)/python
	rm -rf dist build/dist
	$(PIP) install auditwheel build patchelf
	$(BIN)/python -m build --outdir build/dist
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir dist build/dist/*.whl
	cp build/dist/*.tar.gz dist

clean:
	rm -rf .venv build demo-output dist docs/gallery docs/reference

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(PIP) install --editable .
	$(BIN)/python -m compileall -q python
	@touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/python
	$(PIP) install --no-compile --editable '.[dev]'
	$(BIN)/python -m compileall -q python
	@touch .venv/installed $@

.venv/installed-docs: $(BUILT_FROM) | $(BIN)/python
	$(PIP) install --no-compile --editable '.[docs]'
	@touch .venv/installed $@

LOWEST := build/lowest/bin/python -m pip --disable-pip-version-check --quiet install --no-compile \
	--constraint build/lowest/constraints.txt
# Without isolation, the build uses the lowest versions of its own tools too.
build/lowest/installed: $(BUILT_FROM) tests/lowest.py
	rm -rf $(@D)
	$(PYTHON) -m venv $(@D)
	$(PYTHON) tests/lowest.py > $(@D)/constraints.txt
	$(LOWEST) cmake cython ninja scikit-build-core
	PATH="$(CURDIR)/$(@D)/bin:$$PATH" $(LOWEST) --no-build-isolation --editable '.[test]'
	@touch $@

SIMDE ?= /usr/include
build/sanitized/built: DEFINE := EMITOMO_SANITIZE=ON
build/emulated/built: DEFINE := EMITOMO_SIMDE=$(SIMDE)
build/%/built: $(BUILT_FROM) | $(BIN)/python
	rm -rf $(@D)
	$(PIP) wheel --no-deps -w $(@D) . --config-settings=cmake.define.$(DEFINE) \
		--config-settings=install.strip=false
	$(BIN)/python -m zipfile -e $(@D)/*.whl $(@D)
	@touch $@
