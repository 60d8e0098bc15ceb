PYTHON ?= python3
CORES ?= all
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: run paper test lint test-slow test-install test-slurm bench docs gallery

run: .venv/installed
	@spdesweep run config/config.yaml --cores $(CORES)

paper: .venv/installed
	@spdesweep run config/paper.yaml --cores $(CORES)

test: lint
	pytest --numprocesses 2 --dist worksteal

lint: .venv/installed-test
	ruff check .
	ruff format --check .
	mypy
	snakefmt --check Snakefile workflow
	snakemake --lint

test-slow: .venv/installed-test
	pytest --numprocesses 2 --dist worksteal -m slow

test-install: .venv/installed-test
	pytest -m install

# With the Slurm plugin installed, every call of snakemake looks for Slurm. So it gets an environment of its own.
test-slurm: .venv-slurm/installed
	PATH="$(CURDIR)/.venv-slurm/bin:$$PATH" tests/with-slurm.sh pytest -m slurm

# By default glibc would hand NumPy's temporaries back to the system, and so slow the peers down.
bench: .venv/installed-bench
	MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824 python -m benchmarks.speed

docs: .venv/installed-docs
	python docs/write_reference.py > docs/reference.md
	sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html

gallery: run
	for config in config/examples/*.yaml; do spdesweep run $$config --cores $(CORES) || exit; done
	python docs/draw_gallery.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --disable-pip-version-check --editable .
	.venv/bin/python -m compileall -q spdesweep
	touch $@

.venv/installed-%: .venv/installed
	.venv/bin/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@

.venv-slurm/installed: pyproject.toml
	$(PYTHON) -m venv .venv-slurm
	.venv-slurm/bin/pip install --quiet --disable-pip-version-check --editable '.[slurm,jobqueue,test]'
	touch $@
