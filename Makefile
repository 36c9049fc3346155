PYTHON ?= python3
BIN := .venv/bin

# The tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE each would compile tacet anew.
PYTEST := env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
LOWEST := build/lowest
CORE_TESTS ?= tests/datasets_catalog/audio tests/datasets_catalog/catalog tests/test_paper_pipeline.py

.PHONY: demo test test-slow test-all test-gpu test-lowest lint

demo: .venv/installed
	$(BIN)/tacet demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

# These start servers, clusters and browsers, kill processes, and follow the manual.
test-slow: .venv/installed-dev
	$(PYTEST) -m slow

test-all: test test-slow

# On a machine with a CUDA GPU. It fails if there is none.
test-gpu: .venv/installed-dev
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(BIN)/pytest -m gpu
	$(BIN)/python -m benchmarks.gpu --out build/gpu

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct pyproject.toml \
		$(addprefix --extra ,cluster mlflow museval s3) > $(LOWEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) -r $(LOWEST)/versions.txt -e . hypothesis pytest
	$(LOWEST)/bin/pytest -m "not slow" $(CORE_TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ .venv/installed
