PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Further requirements for a new environment, such as PINS="jax==0.10.1".
PINS ?=

.PHONY: demo test long lint docs bench accuracy reproduce gpu h100

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

# Tests spend much of their time on compiling. So all their processes share compiled programs and
# bytecode, which XLA is told to load quietly.
PYTEST := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 TF_CPP_MIN_LOG_LEVEL=3 \
	PYTHONPYCACHEPREFIX=$(abspath $(VENV))/bytecode PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest -q -n 2

# The quick tests also ask for less optimised code. With `XLA=` they compile as for a user.
XLA ?= --xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1
test: $(VENV)/.dev
	XLA_FLAGS="$(XLA)" $(PYTEST) --dist loadfile -m "not long and not huge" $(ARGS)

# The slower tests, most examples and the paper's experiments, the largest at a small size.
long: $(VENV)/.dev
	$(PYTEST) -m long $(ARGS)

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
	$(BIN)/python benchmarks/own_gradients.py first
	$(BIN)/python benchmarks/matrix.py likelihood first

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

# The examples at full size, and the checks against exact values.
accuracy: long
	$(BIN)/python -m pytest -q -n 2 -m huge
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/dimensions.py
	$(BIN)/python benchmarks/matrix.py curves ramp
	$(BIN)/python benchmarks/other_fields.py
	$(BIN)/python benchmarks/coordinates.py
	$(BIN)/python benchmarks/mechanisms.py
	$(BIN)/python benchmarks/data.py
	$(BIN)/python benchmarks/corrections.py
	$(BIN)/python benchmarks/ensembles.py
	$(BIN)/python benchmarks/own_gradients.py accuracy race
	$(BIN)/python benchmarks/gradients.py wells scatter swirl jumps family

# The paper's experiments. For one of them, or a small size: make reproduce ARGS="string --quick"
reproduce: $(VENV)/.plot
	$(BIN)/python benchmarks/reproduce $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(addprefix $(VENV)/.,plot dev docs bench jax-md): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
