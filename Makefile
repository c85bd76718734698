PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Further requirements for a new environment, such as PINS="jax==0.10.1".
PINS ?=

.PHONY: demo test long core bare lint docs bench accuracy reproduce gpu h100

demo: $(VENV)/.plot
	$(BIN)/python examples/demo.py

# Tests spend much of their time on compiling, so all their processes share programs and bytecode.
PYTEST := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/compiled \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0 \
	PYTHONPYCACHEPREFIX=$(abspath $(VENV))/bytecode PYTHONDONTWRITEBYTECODE= \
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test: $(VENV)/.dev
	$(PYTEST) --thrifty -m "not long and not huge" $(ARGS)

# The slower tests, the examples and the paper's experiments, the largest at a small size.
long: $(VENV)/.dev
	$(PYTEST) --thrifty -m long $(ARGS)

# What depends most on JAX's compiler, its sharding and its rules for derivatives, as users run it.
CORE := test_paths.py or test_step.py or test_noise.py or test_traced_functions.py or test_cache.py \
	or test_three_devices or parameters_to_stationary or every_estimator or time_of_a_switch \
	or clipped_at_its_value or narrow_bins_under_jit or test_a_file_ or an_old_folder \
	or a_time_in_such_wells or an_exported_batch or a_pilot_under
core: $(VENV)/.dev
	$(PYTEST) -k "$(CORE)" $(ARGS)

# A machine with a GPU may have only the required packages, and no network. Then the extra jax-md,
# which holds JAX back, must install and import on top of those.
bare:
	$(PYTHON) -m venv --clear .venv-bare
	.venv-bare/bin/python -m pip install --quiet --no-compile . jax==0.11.2 jaxlib==0.11.2
	.venv-bare/bin/python -m pip uninstall --quiet --yes atlas_jax
	.venv-bare/bin/python benchmarks/gpu.py --rehearse
	.venv-bare/bin/python -m pip install --quiet --no-compile --upgrade --upgrade-strategy eager ".[jax-md]"
	.venv-bare/bin/python -c "import jax_md"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in site/.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/waiting.py
	$(BIN)/python benchmarks/solver.py
	$(BIN)/python benchmarks/paths.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/gradients.py cost race
	$(BIN)/python benchmarks/own_gradients.py first
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/matrix.py likelihood first

# Installs JAX for CUDA and Warp, and then checks and times a GPU. Without one it rehearses.
CUDA ?= $(if $(shell command -v nvidia-smi),cuda)
gpu: $(VENV)/.warp
	$(if $(CUDA),$(BIN)/python -m pip install --quiet --editable ".[$(CUDA)]" $(PINS))
	$(BIN)/python benchmarks/gpu.py $(ARGS)

# Reads and replays what XLA compiles for an H100. It needs `nvcc` and a large plugin, but no GPU.
PLUGIN := $(VENV)/cuda-plugin
h100: $(VENV)/.dev
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(PLUGIN)/jax_cuda13_plugin-$$version.dist-info || $(BIN)/python -m pip install --quiet \
		--upgrade --no-deps --target $(PLUGIN) jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version
	PYTHONPATH=$(PLUGIN) $(BIN)/python -m pytest -q -n 2 tests/_common/test_accelerators.py -k h100

# The examples at full size, and the checks against exact values.
accuracy: long
	$(BIN)/python -m pytest -q -n 2 -m huge
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/agreement.py
	$(BIN)/python benchmarks/dimensions.py
	$(BIN)/python benchmarks/matrix.py curves ramp
	$(BIN)/python benchmarks/other_fields.py
	$(BIN)/python benchmarks/coordinates.py
	$(BIN)/python benchmarks/mechanisms.py
	$(BIN)/python benchmarks/data.py
	$(BIN)/python benchmarks/corrections.py
	$(BIN)/python benchmarks/ensembles.py
	$(BIN)/python benchmarks/guides.py
	$(BIN)/python benchmarks/own_gradients.py accuracy race
	$(BIN)/python benchmarks/gradients.py wells scatter swirl jumps family

# The paper's experiments. For one of them, or a small size: make reproduce ARGS="string --quick"
reproduce: $(VENV)/.plot
	$(BIN)/python benchmarks/reproduce $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that the demo does not wait for the test tools.
$(addprefix $(VENV)/.,plot dev docs bench warp jax-md): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@
