BIN := .venv/bin
PREFIX ?= /usr/local

.PHONY: help up down lint test bench install
.NOTPARALLEL:

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile

up: ## Start a cluster in .cluster/ and mount it at mnt/
	@scripts/setup run
	@scripts/demo up

down: ## Unmount and stop it; the data stays
	@scripts/demo down

lint: ## Check style and types
	@scripts/setup test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint ## Lint, then run the tests; ARGS go to pytest
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

bench: ## Run every benchmark, as root; ARGS=--help lists the options
	@scripts/setup test
	@scripts/as-root env PYTHONDONTWRITEBYTECODE=1 $(BIN)/python -m tests.bench $(ARGS)

install: ## Install a copy under PREFIX (/usr/local), where mount and fstab find it
	@scripts/setup run
	@scripts/install "$(PREFIX)"
