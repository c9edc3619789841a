PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/majl train hparams/demo.yaml
	$(BIN)/majl separate results/demo/generated/song_000/mixture.wav --overwrite --plot \
		--model results/demo/model.safetensors -o results/demo/separated

test: $(INSTALLED)
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal
	if command -v nvidia-smi > /dev/null; then $(BIN)/python -m pytest -m gpu; fi

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
