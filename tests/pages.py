"""Run the examples on a page of the docs."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def examples(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_examples(page, folder):
    """Each shell command, and then the Python examples as one script. Returns what each printed."""
    programs = [["-m", *shlex.split(command)] for command in examples(page, "sh")]
    (folder / "example.py").write_text("\n".join(examples(page, "python")))
    outputs = [
        subprocess.run([sys.executable, *program], cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout
        for program in (*programs, ["example.py"])
    ]
    return "".join(outputs).splitlines()
