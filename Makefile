# Every target sets up what it needs, in a virtual environment with the pinned versions.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Little of what is installed is ever imported, so a module is byte-compiled on its first use.
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
# The two workers share the cores, so their threads must not spin.
SHARING := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive
WORKERS := --numprocesses 2 --dist worksteal
PYTEST = $(SHARING) $(BIN)/pytest $(WORKERS)
NATIVE := $(shell find csrc -name '*.h' -o -name '*.cpp')
DECLARATIONS := $(wildcard tsfast/declarations/*.py) csrc/generate.py

.PHONY: demo test lint format docs bench report accuracy sanitize package-check compile-check \
	versions-check arm64-check clean

demo: $(VENV)/.built
	$(BIN)/tsfast demo

# The build needs the cores and the installation the network, so they run side by side.
test:
	$(MAKE) --no-print-directory --jobs 2 $(VENV)/.built $(VENV)/.dev
	$(PYTEST)
ifeq ($(shell uname), Linux)
	$(SHARING) bash tests/check_compiled.sh $(BIN) $(WORKERS)
	$(BIN)/python tests/check_compilation.py --lowest
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) benchmarks/*.cpp testing/*/*.cpp

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(NATIVE) benchmarks/*.cpp testing/*/*.cpp

docs: $(VENV)/.built $(VENV)/.docs
	PATH=$(abspath $(BIN)):$$PATH $(BIN)/mkdocs build

# ARGS takes --compile, --device cuda, -k and pytest's other options.
bench: $(VENV)/.built $(VENV)/.dev
	mkdir -p runs
	$(BIN)/pytest --benchmark-only --full --benchmark-json runs/benchmarks.json $(ARGS)

report: $(VENV)/.built $(VENV)/.dev
	$(BIN)/python -m benchmarks.report runs/benchmarks.json

accuracy: $(VENV)/.built $(VENV)/.dev
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

# The instrumented package is built apart, so that the fast one stays in place.
sanitize: $(VENV)/.built $(VENV)/.dev
	TSFAST_SANITIZE=1 $(BIN)/python setup.py --quiet build --build-base build/sanitize \
		--build-lib build/sanitize/lib
	cp -r testing tests pyproject.toml build/sanitize/lib
	cd build/sanitize/lib && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest tests/ops tests/models/test_replay.py tests/stepping \
		-k "not triton and not compile" $(ARGS)

package-check: $(VENV)/.dev
	PYTHON=$(PYTHON) BIN=$(abspath $(BIN)) bash tests/check_packages.sh

compile-check: $(VENV)/.built $(VENV)/.dev
	$(BIN)/python tests/check_compilation.py

versions-check: $(VENV)/.built
	$(SHARING) PYTHON=$(PYTHON) bash tests/check_versions.sh lowest $(WORKERS) $(ARGS)
	$(SHARING) PYTHON=$(PYTHON) bash tests/check_versions.sh newest $(WORKERS) $(ARGS)

# Emulation is slow, so this leaves out the largest shapes and PyTorch's compilers.
arm64-check: $(VENV)/.run
	$(SHARING) BIN=$(abspath $(BIN)) bash tests/check_arm64.sh $(WORKERS) tests/ops \
		tests/models/test_models.py tests/models/test_replay.py tests/released \
		-k "not (large_shapes or compile or opcheck or onnx or another_thread or swap)" $(ARGS)

clean:
	rm -rf $(VENV) .venv-lowest .venv-newest build dist tsfast/*.so *.egg-info

# This installs the package without its extension, which `.built` adds and keeps up to date.
$(VENV)/.run: requirements/run.txt pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) -r $<
	TSFAST_REFERENCE_ONLY=1 $(PIP) --no-build-isolation --no-deps --editable .
	touch $@

$(VENV)/.dev: requirements/dev.txt requirements/tests.txt requirements/frameworks.txt $(VENV)/.run
	$(PIP) -r $<
	touch $@

$(VENV)/.docs: requirements/docs.txt $(VENV)/.run
	$(PIP) -r $<
	touch $@

$(VENV)/.built: $(VENV)/.run $(NATIVE) $(DECLARATIONS) setup.py
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
