#!/usr/bin/env bash
# Install, then lint, type-check, build the manual and test.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE            # so that only the modules that are imported get compiled, and only once
export PYTHONPATH="$PWD/scripts/startup" # every Python process runs the sitecustomize.py there
scripts/setup.sh dev,docs,sionna,cluster
export PATH="$PWD/.venv/bin:$PATH"
# Meanwhile, so that the two test processes do not both compile them.
OMP_NUM_THREADS=1 python scripts/compile_kernels.py &
compiling=$!
ruff check .
ruff format --check .
mypy
lint-imports
scripts/site.sh
# Compile what the tests import while a core is free. The real run reports any error.
pytest --collect-only >/dev/null || true
wait "$compiling"
pytest -q -n 2 --dist worksteal "$@"
