PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: demo test lint bench

demo: $(VENV)/.run
	$(BIN)/etes demo

# The tests start many processes, and without cached bytecode each would compile etes again.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	    $(BIN)/pytest -n 4 --dist loadgroup --no-loadscope-reorder

lint: $(VENV)/.dev
	BIN=$(BIN) bash .ci/lint

# The peer that etes is measured against is under the GPL, and is installed for this alone.
bench: $(VENV)/.dev
	$(BIN)/pip install --quiet -c constraints.txt -e ".[firmware]" cernml-extremum-seeking
	$(BIN)/python benchmarks $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,cluster,fmu,visa]"
	touch $@ $(VENV)/.run
