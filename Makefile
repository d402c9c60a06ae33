# Each target sets up .venv with what it needs. It takes Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, and each would compile pcdask again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-windows test-arm lint docs gallery train bench bench-scale bench-quality

demo: .venv/.base
	$(BIN)/pcdask demo

test: .venv/.dev .venv/.torch .venv/minio .venv/azurite
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder

test-quick: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

test-windows: | $(BIN)/uv
	tests/platforms/windows.sh

test-arm: .venv/.base
	tests/platforms/arm.sh

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs .venv/.torch
	$(BIN)/python -m sphinx -W -q -c docs/site . build/site
	@echo build/site/docs/site/index.html

gallery: docs
	$(BIN)/python docs/site/gallery.py build/jupyter_execute/notebooks

train: .venv/.base .venv/.torch
	$(BIN)/python -m training cubes sections
	$(BIN)/python -m training.confidence

bench: .venv/.bench .venv/.torch .venv/peers/.installed
	$(BIN)/python -m benchmarks kernels conditioning ingest horizon wells pipeline release viewer --peers .venv/peers/bin/python

bench-scale: .venv/.bench
	$(BIN)/python -m benchmarks scale lazy surfaces framework zones hosts simulation

bench-quality: .venv/.bench .venv/.torch
	$(BIN)/python -m benchmarks edges quality tracking adapting

# uv installs several times faster than pip. It lives inside .venv.
$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode

.venv/.base: pyproject.toml | $(BIN)/uv
	$(INSTALL) --python $(BIN)/python --editable .
	touch $@

.venv/.dev .venv/.bench .venv/.docs: .venv/.%: pyproject.toml | $(BIN)/uv
	$(INSTALL) --python $(BIN)/python --editable . --group $*
	touch $@

# For training, for `pcdask adapt`, and as the tests' oracle. pip, unlike uv, follows a user's own source of CPU builds.
# PyTorch would bring a setuptools without the pkg_resources that bruges imports.
.venv/.torch: | $(BIN)/uv
	$(BIN)/pip install --quiet torch==2.13.0 'setuptools<80'
	touch $@

# The tests' S3 server. Without micromamba, those tests are skipped.
.venv/minio: | $(BIN)/uv
	-micromamba create --quiet --yes --prefix $@ --channel conda-forge minio-server

# The tests' Azure server. Without npm, those tests are skipped.
.venv/azurite: | $(BIN)/uv
	-npm install --silent --no-audit --no-fund --no-update-notifier --ignore-scripts --prefix $@ azurite

# The ingest peers pin other versions of Zarr and xarray, so they get an environment of their own.
.venv/peers/.installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/peers
	$(INSTALL) --python .venv/peers/bin/python --group peers
	touch $@
