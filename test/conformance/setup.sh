#!/usr/bin/env bash
# Installs the reference implementations under .tools/. Does nothing when they are current.
set -euo pipefail
cd "$(dirname "$0")/../.."

stamp=.tools/installed
wanted=$(cat test/conformance/requirements.txt "test/conformance/setup.sh" | cksum)
[ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && exit 0

# onnxruntime-training has no build for a later Python.
python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 12))'; then
  echo "The conformance checks need Python 3.11 or 3.12. Set PYTHON to one." >&2
  exit 1
fi

rm -rf .tools
"$python" -m venv .tools/venv
.tools/venv/bin/pip install --quiet --disable-pip-version-check uv
install() { UV_NATIVE_TLS=1 .tools/venv/bin/uv pip install --quiet --python .tools/venv/bin/python "$@"; }
install -r test/conformance/requirements.txt
# Kept apart, to write config files as the previous major version does.
install --target .tools/transformers4 transformers==4.57.6
echo "$wanted" >"$stamp"
