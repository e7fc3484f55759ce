#!/usr/bin/env bash
# Install the project into .venv/, with the extras named in $1. Does nothing if they are already there.
set -euo pipefail
cd "$(dirname "$0")/.."
extras="${1:-}"
version="$(cat .python-version)"
stamp=".venv/installed-${extras:-base}"
expected="$(cat pyproject.toml .python-version; pwd)"
[ "$(cat "$stamp" 2>/dev/null)" = "$expected" ] && exit 0

has_version() { [[ "$("$1" --version 2>/dev/null)" == "Python $version."* ]]; }

if ! has_version .venv/bin/python || [ ! -x .venv/bin/pip ]; then
  python="${PYTHON:-python$version}"
  if ! has_version "$python"; then
    echo "error: $python is missing or is not Python $version: run \`uv python install $version\` or get it from python.org, or set PYTHON to its path" >&2
    exit 2
  fi
  "$python" -m venv --clear .venv
fi
echo "Installing into .venv/ ..."
.venv/bin/pip install --quiet --no-compile --editable ".${extras:+[$extras]}"
if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ]; then
  # Python will not keep what it compiles on import, so compile it all now. Some files are not meant to compile.
  .venv/bin/python -m compileall -qq -j 0 -x '/tests/' .venv/lib unfold >/dev/null 2>&1 || true
fi
echo "$expected" > "$stamp"
