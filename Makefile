# Each target installs what it needs: Debian packages with apt, Python packages into .venv,
# at the versions of constraints.txt.

PYTHON ?= python3
BIN := .venv/bin
BUILD_PACKAGES := g++ python3-dev python3-venv
TEST_PACKAGES := chromium git shellcheck systemd tmux
CROSS_PACKAGES := debian-archive-keyring g++-aarch64-linux-gnu mmdebstrap pkg-config qemu-user
KERNELS := $(shell find riod -name '*.pyx' -o -name '*.px[di]' -o -name '*.h')
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: demo install test lint test-checked test-train benchmarks compare bundle constraints clean

demo: .venv/core
	@$(BIN)/riod demo

install: .venv/all

test: lint
	@$(call apt,$(TEST_PACKAGES))
	$(PYTEST) -m "not training"

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The estimator's tests again, on kernels that stop at a wrong index or undefined behaviour.
# They are built into a copy of riod. Python has no sanitizer of its own, so it is preloaded.
# An impossible allocation, as a damaged file asks for, must fail as it does without the sanitizer.
CHECKED := build/checked/lib
# Left out: long flights that reach no further code, and tests in real time, but for those of the
# port reader, which works on raw pointers.
CHECKED_TESTS ?= tests/estimator tests/graph tests/anchors tests/autopilot/test_wire.py \
  tests/radar/test_tlv.py tests/radar/test_scans.py tests/recording/test_mcap.py \
  tests/daemon/test_gathering.py tests/radar/test_serial_port.py tests/obstacles/test_memory.py \
  $(foreach name,accuracy honesty buildings commands daemon pad,--ignore-glob '*/test_$(name).py')
test-checked: .venv/test
	@echo "Compiling the kernels with bounds checks and sanitizers"
	@mkdir -p $(CHECKED) && find $(CHECKED) -name '*.py' -delete
	@$(call quietly,RIOD_CHECKED=1 $(BIN)/python setup.py build --build-lib $(CHECKED))
	RIOD_CHECKED=1 PYTHONPATH="$(CURDIR)/$(CHECKED)" PYTHONSAFEPATH=1 \
	  ASAN_OPTIONS=allocator_may_return_null=1:detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(PYTEST) -o pythonpath="$(CHECKED) ." --capture=sys $(CHECKED_TESTS)

test-train: .venv/test .venv/train
	$(BIN)/pytest -m training

benchmarks: .venv/test
	$(BIN)/python -m benchmarks.results $(ARGS)

compare: .venv/all .venv/packaging
	@$(if $(filter aarch64,$(ARGS)),$(call apt,$(CROSS_PACKAGES)))
	@$(BIN)/python -m benchmarks.compare $(ARGS)

bundle: .venv/packaging
	@$(call apt,$(CROSS_PACKAGES))
	@PATH="$(CURDIR)/$(BIN):$$PATH" deploy/bundle.sh

# Moves every package to its newest release; with UPGRADE= it only adds what pyproject.toml gained.
# The result must have wheels for Debian 12 and 13 on both processors.
UPGRADE ?= --upgrade
LOCK := $(BIN)/uv pip compile --quiet pyproject.toml --all-extras \
  --group build --group fuzz --group packaging --group test
constraints: .venv/packaging
	@$(call apt,libsystemd-dev pkg-config)
	@mkdir -p build && cp constraints.txt build/
	@$(LOCK) $(UPGRADE) --universal --python-version 3.11 --fork-strategy fewest --no-annotate \
	  --custom-compile-command 'make constraints' --output-file build/constraints.txt
	@for python in 3.11 3.13; do for cpu in x86_64 aarch64; do \
	  echo "Looking for the wheels of Python $$python on $$cpu"; \
	  $(LOCK) --constraints build/constraints.txt --only-binary :all: --no-binary systemd-python \
	    --python-version $$python --python-platform $$cpu-manylinux_2_36 >/dev/null || { \
	    echo "Hold that package back under [tool.uv] in pyproject.toml." >&2; exit 1; }; \
	done; done
	@mv build/constraints.txt constraints.txt

clean:
	rm -rf .venv build dist riod.egg-info
	find riod -name '*.so' -delete

.venv/tools: constraints.txt
	@$(call apt,$(BUILD_PACKAGES))
	@echo "Preparing .venv"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(call quietly,$(PIP) pip)
	@$(call quietly,$(PIP) --group build)
	@touch $@

.venv/packaging: .venv/tools
	@$(call quietly,$(PIP) --group packaging)
	@touch $@

.venv/kernels-built: pyproject.toml setup.py $(KERNELS) | .venv/tools
	@echo "Compiling riod's kernels, which takes a minute or two"
	@$(call quietly,$(PIP) --no-build-isolation --no-deps --editable .)
	@touch $@

# Each stamp stands for a set of libraries. Adding one does not compile the kernels again.
.venv/core: WANTED := .
.venv/all: WANTED := ".[all]"
.venv/test: WANTED := ".[all]"
.venv/train: WANTED := ".[train]"
.venv/core .venv/all .venv/test .venv/train: pyproject.toml .venv/tools | .venv/kernels-built
	@echo "Installing the libraries of '$(@F)'"
	@$(call quietly,$(PIP) --no-build-isolation --only-deps $(WANTED))
	@$(if $(filter test,$(@F)),$(call quietly,$(PIP) --group test))
	@touch $@

# Runs a command, and shows its output only if it fails.
quietly = output=$$($(1) 2>&1) || { printf '%s\n' "$$output" >&2; exit 1; }

define apt
if command -v apt-get >/dev/null; then \
  missing=$$(for p in $(1); do \
    dpkg-query -Wf '$${Status}' $$p 2>/dev/null | grep -q 'ok installed' || echo $$p; done); \
  if [ -n "$$missing" ]; then \
    echo "Installing with apt:" $$missing; \
    sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); \
    $$sudo apt-get update -qq && $$sudo env DEBIAN_FRONTEND=noninteractive \
      apt-get install -qqy --no-install-recommends $$missing >/dev/null; \
  fi; \
else echo "There is no apt here. Make sure that you have what Debian calls: $(1)"; fi
endef
