"""Run `tsc --checkJs`, and report the faults of every file that biome.json does not leave out.

tsc cannot leave out a file that another imports, so the faults of those files are dropped here.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

patterns = json.loads(Path("biome.json").read_text())["files"]["includes"]
left_out = tuple(f"{pattern[1:]}(" for pattern in patterns if pattern.startswith("!"))
tsc = subprocess.run(["node_modules/.bin/tsc", "--pretty", "false"], stdout=subprocess.PIPE, text=True)
# A fault is a line that begins with its file, and the indented lines below it.
faults = re.findall(r"^\S.*(?:\n .*)*", tsc.stdout, re.MULTILINE)
if tsc.returncode and not faults:
    sys.exit(f"tsc failed with status {tsc.returncode}.")
sys.exit("\n".join(fault for fault in faults if not fault.startswith(left_out)) or 0)
