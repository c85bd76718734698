PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Further requirements for a new environment, such as PINS="jax==0.10.1".
PINS ?=

.PHONY: demo test lint docs bench accuracy reproduce gpu h100

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not long" $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in site/.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/waiting.py
	$(BIN)/python benchmarks/paths.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/gradients.py cost race

# Checks a GPU against the CPU and times it. Without one: make gpu ARGS=--rehearse
CUDA ?= $(if $(shell command -v nvidia-smi),cuda)
gpu: $(VENV)/.bench
	$(if $(CUDA),$(BIN)/python -m pip install --quiet --editable ".[$(CUDA)]" $(PINS))
	$(BIN)/python benchmarks/gpu.py $(ARGS)

# Reads and replays what XLA compiles for an H100. It needs `nvcc` and a large plugin, but no GPU.
PLUGIN := $(VENV)/cuda-plugin
h100: $(VENV)/.dev
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(PLUGIN)/jax_cuda13_plugin-$$version.dist-info || $(BIN)/python -m pip install --quiet \
		--upgrade --no-deps --target $(PLUGIN) jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version
	PYTHONPATH=$(PLUGIN) $(BIN)/python -m pytest -q tests/_common/test_accelerators.py -k h100

# The long tests, and the checks against exact values.
accuracy: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m long
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/dimensions.py
	$(BIN)/python benchmarks/other_fields.py
	$(BIN)/python benchmarks/data.py
	$(BIN)/python benchmarks/corrections.py
	$(BIN)/python benchmarks/gradients.py wells scatter swirl jumps family

# The paper's experiments. For one of them, or a small size: make reproduce ARGS="string --quick"
reproduce: $(VENV)/.plot
	$(BIN)/python benchmarks/reproduce $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(addprefix $(VENV)/.,plot dev docs bench): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
