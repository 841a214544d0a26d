PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal
KERNELS := jaxsketch/_kernels
SOURCES := $(wildcard $(KERNELS)/src/*.* $(KERNELS)/src/*/*.*)

.PHONY: run test test-all sanitise lint docs benchmark

run: .venv/installed-run
	$(BIN)/jaxsketch run synthetic --dim 512 --rank 48 --decay 1.5 --seeds 20 \
		--policy oful,soful,auto --sketch-size 16,32 --beta 0.1

test: .venv/installed-dev
	$(PYTEST)

# The last line tests rounding once more, with exactly the compiler settings that users have.
test-all: test
	$(PYTEST) --slow -m slow
	XLA_FLAGS= $(PYTEST) --slow tests/core/test_accuracy.py tests/core/test_rounding.py -k jax

# Vectors of 4 and of 16 floats, whatever the processor has, under GCC's two sanitisers.
sanitise: sanitise-4 sanitise-16

sanitise-%: .venv/installed-dev
	kernels=$$($(BIN)/python $(KERNELS)/build.py build/sanitised-$* portable -DJAXSKETCH_LANES=$* \
		-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all) && \
	JAXSKETCH_KERNELS=$$kernels ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
	$(BIN)/pytest --quiet --capture=sys tests/native/test_safety.py tests/native/test_forms.py \
		-k "safety or loop or many_arms or lanes"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(SOURCES)
	$(BIN)/clang-tidy --quiet $(KERNELS)/src/handler.cc -- -std=c++17 -Wall -Wextra -Wno-psabi \
		-fopenmp-simd -isystem "$$($(BIN)/python -c 'import jax; print(jax.ffi.include_dir())')"

docs: .venv/installed-docs
	$(BIN)/mkdocs build

benchmark: .venv/installed-peers
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml $(KERNELS)/build.py $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter run,$*),,[$*])'
	touch $@
