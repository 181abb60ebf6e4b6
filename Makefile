BIN := .venv/bin
MESH ?=

.PHONY: demo test test-slow lint bench

demo: .venv/installed
	$(BIN)/python demos/channel.py $(if $(MESH),"$(MESH)")

test: .venv/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=plugins $(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python benchmarks/run.py

.venv/installed: pyproject.toml constraints.txt setup.py sepdes_fenicsx/_startup.py
	@sh scripts/make-venv
	@touch $@

.venv/installed-bench: .venv/installed
	@sh scripts/make-venv bench
	@touch $@
