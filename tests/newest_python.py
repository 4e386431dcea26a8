"""Print the newest Python on the PATH or in pyenv."""

import os
import subprocess
from pathlib import Path

folders = [*map(Path, os.get_exec_path()), *Path.home().glob(".pyenv/versions/*/bin")]
versions = {}
for program in (path for folder in folders for path in folder.glob("python3.[0-9][0-9]")):
    if subprocess.run([program, "-c", "import ensurepip"], capture_output=True).returncode == 0:
        versions[int(program.suffix[1:])] = program
print(versions[max(versions)])
