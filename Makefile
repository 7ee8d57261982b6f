# Each target makes its own environment. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SURVEY_R ?= build/survey
# conda-forge's R needs its own C++ library, which must be loaded before Python loads the system's.
IN_SURVEY_R = PATH=$(abspath $(SURVEY_R))/bin:$$PATH PYTHONPATH=$(abspath $(SURVEY_R))/python:$$PYTHONPATH \
	RETICULATE_PYTHON=$(abspath $(BIN))/python PYSURVDP_REQUIRE_R=1 RPY2_CFFI_MODE=ABI \
	LD_PRELOAD=$(wildcard $(abspath $(SURVEY_R))/lib/libstdc++.so.6)

.PHONY: compile demo demo-r test test-survey lint check-r docs vignettes calibrate benchmarks

compile: $(VENV)/.dev
	$(BIN)/pysurvdp compile

demo: $(VENV)/.maps
	$(BIN)/python vignettes/california.py

demo-r: $(VENV)/.core
	mkdir -p $(VENV)/R
	R CMD INSTALL --no-docs --library=$(VENV)/R rpkg
	R_LIBS=$(abspath $(VENV)/R) RETICULATE_PYTHON=$(abspath $(BIN))/python Rscript rpkg/demo/counties.R

test: $(VENV)/.dev $(if $(shell command -v Rscript),$(VENV)/.rpy2)
	$(BIN)/python -m pytest -n auto --dist loadfile $(TESTS)

# The design and R tests on conda-forge's R and survey, which micromamba installs in SURVEY_R.
test-survey: $(VENV)/.dev $(SURVEY_R)/.rpy2
	$(IN_SURVEY_R) Rscript -e 'packageVersion("survey")'
	$(IN_SURVEY_R) $(BIN)/python -m pytest tests/design tests/cli/test_direct.py tests/test_r_package.py
	$(IN_SURVEY_R) R CMD INSTALL --no-docs --library=$(SURVEY_R)/lib/R/library rpkg
	$(IN_SURVEY_R) Rscript -e 'testthat::test_local("rpkg", reporter = "summary", load_package = "installed")'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-r: $(VENV)/.dev
	bash rpkg/check.sh $(abspath $(BIN))/python

# The site is build/site/index.html. A broken link, anchor, docstring or example of the tour and guides fails, as does a
# page that docs/index.md lacks.
docs: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site

# Runs each study by the command that the docs give for its figures.
vignettes: $(VENV)/.dev
	grep -Eho 'vignettes/[a-z_]+\.py( [-a-z0-9]+)+' docs/*.md | sort -u | xargs -t -L 1 $(BIN)/python

calibrate: $(VENV)/.dev
	$(BIN)/python -m pytest -m long -s $(TESTS)

benchmarks: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py

$(VENV)/.core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: set PYTHON.")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The maps need only this much of the geo extra.
$(VENV)/.maps: $(VENV)/.core
	$(BIN)/python -m pip install --quiet geopandas
	touch $@

$(VENV)/.docs: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.docs

# rpy2 3.6 needs R 4.5. If rpy2 does not build, its tests are skipped and say so.
$(VENV)/.rpy2: $(VENV)/.dev
	-$(BIN)/python -m pip install --quiet "$$(Rscript -e 'cat(if (getRversion() < "4.5") "rpy2==3.5.17" else "rpy2>=3.6")')" && touch $@

# Without an __init__.py, this rpy2 would give way to the one in VENV.
$(SURVEY_R)/.rpy2: | $(VENV)/.dev
	micromamba $(if $(wildcard $(SURVEY_R)/conda-meta),install,create) --yes --quiet --prefix $(abspath $(SURVEY_R)) \
		--override-channels --channel conda-forge \
		'r-survey>=4.5' r-srvyr r-laeken r-reticulate r-testthat r-posterior r-tibble r-spdata
	$(IN_SURVEY_R) $(BIN)/python -m pip install --quiet --upgrade --target $(SURVEY_R)/python 'rpy2>=3.6'
	touch $(SURVEY_R)/python/rpy2/__init__.py $@
