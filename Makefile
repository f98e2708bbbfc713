# Every target sets up what it needs. Only the test-* targets need more than Python.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
OWN_TIERS := --ignore=tests/cluster --ignore=tests/flux
# KUBERNETES=1.34 takes that release from conda-forge, with micromamba, in place of the Go build.
ifdef KUBERNETES
export OBJMETA_KUBERNETES := $(KUBERNETES)
endif

# The tests start thousands of commands. Each would compile the whole source again.
unexport PYTHONDONTWRITEBYTECODE
# The order of a set is part of what a seeded test repeats.
export PYTHONHASHSEED ?= 0

.PHONY: demo test test-stores test-cluster test-flux lint generate picture bench clean

demo: .venv/demo.stamp
	$(BIN)/objmeta demo

test: .venv/dev.stamp
	$(BIN)/pytest $(OWN_TIERS) -m 'not real_stores' --numprocesses=4 --dist=worksteal $(ARGS)

# Real servers: from Debian's packages, from conda-forge, and MinIO and versitygw, built with Go.
test-stores: .venv/dev.stamp
	$(BIN)/python -m tests.servers.install swift moto ceph minio versitygw stores samples caches chromium tinyproxy
	$(BIN)/pytest $(OWN_TIERS) -m real_stores --numprocesses=auto --maxprocesses=2 $(ARGS)

# The slower tier: a real Kubernetes control plane, helm, Keystone, Prometheus and the image.
test-cluster: .venv/dev.stamp
	$(BIN)/python -m tests.servers.install swift keystone moto ceph minio cluster prometheus image actionlint
	$(BIN)/pytest tests/cluster --numprocesses=2 --dist=worksteal $(ARGS)

# Flux's kustomize-controller on that control plane. Not in .ci/run: its first build is too long.
test-flux: .venv/dev.stamp
	$(BIN)/python -m tests.servers.install cluster flux
	$(BIN)/pytest tests/flux $(ARGS)

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: .venv/dev.stamp
	$(BIN)/python -m objmeta.policy.crd > crds/objectmetadatapolicies.yaml
	cp crds/objectmetadatapolicies.yaml charts/objmeta/files/
	$(BIN)/python -m objmeta.policy.versions.guard > charts/objmeta/files/guard.yaml
	cp examples/static-site.yaml operator/objmeta/sandbox/

picture: .venv/dev.stamp
	$(BIN)/python -m tests.support.picture > docs/scan.svg

bench: .venv/dev.stamp
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv dist .hypothesis .*_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[demo]'
	@touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[demo,test,lint]'
	@touch $@
