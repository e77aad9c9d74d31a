PYTHON ?= python3
BIN := .venv/bin
# The workers share the cores, so their idle threads must sleep.
PYTEST := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest \
	--numprocesses auto --maxprocesses 4 --dist loadfile
BUILT_FROM := pyproject.toml CMakeLists.txt $(shell find csrc src -type f)

.PHONY: demo test test-emulated lint bench clean

demo: .venv/installed
	$(BIN)/emitomo demo -o demo-output

test: .venv/installed-dev
	$(PYTEST)

# Runs the AVX-512 kernels on any x86 processor. It needs the SIMDe headers (libsimde-dev).
SIMDE ?= /usr/include
test-emulated: .venv/installed-dev
	rm -rf build/emulated
	$(BIN)/python -m pip wheel --quiet --no-deps -w build/emulated . \
		--config-settings=cmake.define.EMITOMO_SIMDE=$(SIMDE)
	$(BIN)/python -m zipfile -e build/emulated/*.whl build/emulated
	$(PYTEST) tests/test_kernels.py tests/test_rays.py tests/test_pet_kernels.py \
		--kernels-from build/emulated/emitomo

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc -name '*.[ch]')

bench: .venv/installed-dev
	$(BIN)/python bench/two_orbit.py
	$(BIN)/python bench/quantitative.py
	$(BIN)/python bench/pet.py
	$(BIN)/python bench/studies.py
	$(BIN)/python bench/cluster.py
	$(BIN)/python bench/cost_model.py

clean:
	rm -rf .venv build demo-output

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch .venv/installed $@
