#!/usr/bin/env bash
# Checks against other implementations. Arguments name test files; the default is all of them.
set -euo pipefail
cd "$(dirname "$0")/../.."

bash test/conformance/setup.sh
.tools/venv/bin/ruff check .
.tools/venv/bin/ruff format --check .
.tools/venv/bin/mypy
npm run --silent build
[ $# -gt 0 ] || set -- test/conformance/*.test.js
npx tap --exclude none --jobs 1 --timeout 900 "$@"
