PYTHON ?= python3
BIN := .venv/bin
# These test code around the numerical core, or choose a back end themselves.
ALIKE := backend records compare study test_cli.py test_checks.py test_colab.py test_compilation.py \
	test_docs.py test_mistakes.py test_result.py scale/test_checkpoint.py scale/test_cuda.py
GPU_COMPILER := .venv/gpu-compiler
BENCHMARKS := against breakdown waiting draws scale variants accuracy paper fit reading filters verdicts labyrinth gradients design parameters approximations

.PHONY: demo test test-plain thorough lint speed gpu-compile gpu-check $(BENCHMARKS)

demo: .venv/has-library
	$(BIN)/pcrlb bound ballistic --set case=1 --plot ballistic.png
	@echo "The plot is in ballistic.png."

test: .venv/has-test
	$(BIN)/pytest --nbmake -n 2 --dist loadfile --no-loadscope-reorder notebooks/quickstart.ipynb tests

test-plain: .venv/has-test
	PCRLB_BACKEND=plain $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder tests \
		$(addprefix --ignore=tests/,$(ALIKE))

thorough: .venv/has-test
	$(BIN)/pytest -m thorough -n 2 tests
	$(BIN)/pytest -n 2 pcrlb_jax
	$(BIN)/pytest --nbmake --nbmake-timeout 900 notebooks

lint: .venv/has-lint .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

speed: .venv/has-peers
	$(BIN)/python benchmarks/speed.py

gpu-compile: .venv/has-gpu-compiler
	PYTHONPATH=$(GPU_COMPILER) $(BIN)/python benchmarks/gpu_compile.py $(ARGS)

# Your own environment comes first, since that is where JAX can see your card.
gpu-check:
	@if $(PYTHON) -c "import equinox, jax" 2>/dev/null; then python=$(PYTHON); \
	else $(MAKE) .venv/has-library && python=$(BIN)/python; fi && \
	PYTHONPATH=$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH} $$python benchmarks/gpu_check.py $(ARGS)

$(BENCHMARKS): .venv/has-library
	$(BIN)/python benchmarks/$@.py $(ARGS)

.venv/has-library: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

# It stays off the path, or every import of JAX would look for a driver.
.venv/has-gpu-compiler: .venv/has-library
	rm -rf $(GPU_COMPILER)
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/pip install --quiet --no-deps --target $(GPU_COMPILER) \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	@touch $@

.venv/has-%: .venv/has-library
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
