"""Usage: call.py MODULE.FUNCTION FILE. Replaces the list of calls in FILE with their results."""

import importlib
import json
import sys
from pathlib import Path

module, name = sys.argv[1].split(".")
function = getattr(importlib.import_module(module), name)
file = Path(sys.argv[2])
file.write_text(json.dumps([function(**call) for call in json.loads(file.read_text())]))
