PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
FUZZ_S ?= 120
FUZZ_LIMITS = -max_total_time=$(FUZZ_S) -timeout=20 -rss_limit_mb=1024
SCENES = $(if $(IMAGES),--images '$(IMAGES)')

# numpy's own threads would spend CPU time that no measurement counts.
export OPENBLAS_NUM_THREADS := 1
# The tests start hundreds of interpreters, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-idle test-arm test-kernel test-lan test-oldest lint docs soak fuzz bench bench-all

$(READY): pyproject.toml hatch_build.py $(wildcard protocol/codec/kernel/*.[ch]) protocol/codec/kernel/__init__.py
	@echo "Installing into .venv. The first time, this is silent for a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/smec demo $(SCENES)

# Many tests wait on real processes, so there are twice as many workers as a small machine has cores.
test: $(READY)
	$(BIN)/pytest --numprocesses 4 --dist loadfile

test-slow: $(READY)
	$(BIN)/pytest -m slow --numprocesses 2 --dist loadfile --timeout 1200

test-idle: $(READY)
	$(BIN)/pytest -m idle

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m tests.command_reference

bench: $(READY)
	$(BIN)/python -m benchmarks.planner
	$(BIN)/python -m benchmarks.codec $(SCENES)
	$(BIN)/python -m benchmarks.codec_speed $(SCENES)
	$(BIN)/python -m benchmarks.link

bench-all: bench
	$(BIN)/python -m benchmarks.codec_costs $(SCENES)
	$(BIN)/python -m benchmarks.geometry
	$(BIN)/python -m benchmarks.mosaic
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.meter_logs --hour
	$(BIN)/python -m benchmarks.virtual_boards
	$(BIN)/python -m benchmarks.power_curve
	$(BIN)/python -m benchmarks.algorithm1
	$(BIN)/python -m benchmarks.verdicts
	$(BIN)/python -m benchmarks.scale_model $(SCENES)
	$(BIN)/python -m benchmarks.missions $(SCENES)
	$(BIN)/python -m benchmarks.day

test-arm: $(READY)
	$(BIN)/pytest -m slow tests/hil/deploy/test_arm.py

# The tests share one guest and build on each other, so the first failure ends them.
test-kernel: $(READY)
	$(BIN)/python -m tests.kernel.image
	$(BIN)/pytest -m kernel --exitfirst tests/kernel

test-lan: $(READY)
	$(BIN)/pytest -m slow tests/hil/deploy/test_lan.py

soak: $(READY)
	SMEC_SCHEDULES=10000 SMEC_COLD_STARTS=100 $(BIN)/pytest --timeout 1800 \
		tests/hil/simulation/test_fault_schedules.py tests/hil/simulation/test_mission_schedules.py \
		tests/onboard/test_agent.py::test_no_command_is_lost_in_a_cold_start

fuzz: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[fuzz]'
	$(BIN)/python -m tests.protocol.messages.fuzz .fuzz/messages $(FUZZ_LIMITS)
	$(BIN)/python -m tests.protocol.codec.fuzz $(FUZZ_LIMITS)

# Every dependency at its lower bound, on the oldest Python that is supported.
OLDEST_PYTHON ?= python3.10
test-oldest:
	$(OLDEST_PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[dev]'
	.venv-oldest/bin/pytest --numprocesses 4 --dist loadfile
