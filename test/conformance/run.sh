#!/usr/bin/env bash
# Checks against other implementations. With arguments, only runs tap with those.
set -euo pipefail
cd "$(dirname "$0")/../.."

bash test/conformance/setup.sh
npm run --silent build
# PyTorch and transformers take several times longer to import without their bytecode.
unset PYTHONDONTWRITEBYTECODE
export HF_HUB_DISABLE_TELEMETRY=1 OMP_NUM_THREADS=1

tap() { npx tap --exclude none --timeout 900 "$@"; }
if [ $# -gt 0 ]; then
  tap "$@"
  exit
fi

.tools/venv/bin/ruff check .
.tools/venv/bin/ruff format --check .
.tools/venv/bin/mypy
tap test/conformance/*.test.js test/soak/*.test.js
.tools/trainers/bin/pytest python
