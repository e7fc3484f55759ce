#!/usr/bin/env bash
# Build the manual into site/, with the tutorial as a notebook. With the argument `serve`, show it at localhost:8000.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/zensical ] || scripts/setup.sh docs
export PATH="$PWD/.venv/bin:$PATH" PYTHONPATH="$PWD/scripts"
[ "${1:-}" = serve ] && exec zensical serve
zensical build --clean --strict
sed -E 's/\]\(([a-z-]+)\.md/](\1.html/g' docs/tutorial.md |
  jupytext --quiet --from md --to ipynb --output site/tutorial.ipynb \
    --update-metadata '{"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}'
