"""Install with the lowest version of each dependency that pyproject.toml allows. `tox -e lowest` runs it."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent

if __name__ == "__main__":
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    pins = [f"{found[1]}=={found[2]}" for need in needs if (found := re.match(r"([^>;]+)>=([\d.]+)", need))]
    sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *pins, f"{ROOT}[test]"]))
