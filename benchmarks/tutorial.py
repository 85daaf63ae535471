"""Runs the manual's tutorial as a reader would paste it, and keeps its pictures.

python benchmarks/tutorial.py
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import common


def main() -> None:
    page = (common.FIGURES.parent / "tutorial.md").read_text()
    script = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-c", script]
        _, seconds = common.timed(lambda: subprocess.run(command, cwd=scratch, check=True))
        for picture in Path(scratch, "outdir").glob("tutorial_*.png"):
            shutil.copy(picture, common.FIGURES)
    print(f"The tutorial took {seconds:.0f} s")


if __name__ == "__main__":
    main()
