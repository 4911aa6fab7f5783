PYTHON ?= python3
BIN := .venv/bin
SOURCES := ir grammar passes backends compiler testmodels
# A strict editable install links files one by one, so it is redone when their list changes.
FILE_LIST := $(shell find $(SOURCES) -type f -not -path '*/__pycache__/*' | LC_ALL=C sort | cksum | cut -d' ' -f1)
INSTALLED := build/installed-$(FILE_LIST)

.PHONY: install demo test test-lowest lint clean

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml $(BIN)/python
	rm -f build/installed-*
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.[dev,cluster]' --config-settings editable_mode=strict
	@# An ordinary install has bytecode, and starts in half the time where Python may not write any.
	$(BIN)/python -m compileall -q build/__editable__*
	touch $@

demo: install
	$(BIN)/modelc --scheme 4 --mu 15 testmodels/van_der_pol.mop

test: install
	$(BIN)/python -m pytest -q

# Each lower bound in pyproject.toml becomes a pin. Those versions have wheels for Python 3.11.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^dev /p' pyproject.toml | grep -oE '"[^" ]+>=[^";]+' \
		| sed -E 's/^"//; s/\[.*\]//; s/>=/==/' > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --disable-pip-version-check -c build/lowest/pins.txt '.[dev,cluster]'
	rm -rf build/lib
	build/lowest/bin/pytest -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p modelc
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info
