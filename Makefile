PYTHON ?= python3
BIN := .venv/bin
CORPORA = $(or $(EVENVOICE_CORPORA),$(error Set EVENVOICE_CORPORA: see docs/development.md))
CREDIT := Trained on 52 minutes of LibriSpeech train-clean-100 (Panayotov, Chen, Povey and Khudanpur; CC BY 4.0)
TRAIN = $(BIN)/evenvoice train "$(CORPORA)/librispeech-train" --credit "$(CREDIT)"

.PHONY: serve test lint image-check benchmarks speed papers models

serve: .venv/with-pocketsphinx
	$(BIN)/evenvoice serve $(ARGS)

# The kernels are compiled first, so that the test processes do not each compile them.
test: .venv/with-test
	$(BIN)/python -c "from evenvoice.engine.warmup import warm_up; warm_up()"
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/kubernetes-validate --strict docker/kubernetes.yaml

image-check: .venv/with-test
	$(BIN)/python docker/check.py

benchmarks: speed papers
	$(BIN)/python -m benchmarks.accuracy all
	$(BIN)/python -m benchmarks.service

speed: .venv/with-benchmark
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.load

papers: .venv/with-benchmark
	$(BIN)/python -m benchmarks.papers

models: .venv/with-pocketsphinx
	$(TRAIN) --preset sphinx --steps 14000 -o service/evenvoice/model/shipped/sphinx.npz
	$(TRAIN) --preset kaldi --steps 8000 -o service/evenvoice/model/shipped/kaldi.npz
	$(TRAIN) --preset telephone --steps 8000 -o service/evenvoice/model/shipped/telephone.npz

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
