"""The demo, installed outside the checkout and run from an empty folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def pip(*arguments):
    command = [
        sys.executable,
        "-m",
        "pip",
        *map(str, arguments),
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run(command, check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo(tmp_path, monkeypatch, source):
    """The second has no compiler."""
    if source == "git":
        monkeypatch.setenv("CC", "no-such-compiler")
    site, empty = tmp_path / "site", tmp_path / "empty"
    empty.mkdir()
    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    pip("install", next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"), "--target", site)
    assert any(site.rglob("kernel-*.so")) == (source == "wheel" and os.name == "posix" and bool(shutil.which("cc")))

    command = [sys.executable, next(site.glob("*/dssrecon")), "demo"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=empty, env=environment, capture_output=True, text=True, check=True)
    assert "Solved 672 of 672" in done.stdout
    assert "synthetic" in done.stderr
    assert (empty / "dssrecon-demo" / "report.html").is_file()
    assert str(site / "dssrecon" / "feeders") in (empty / "dssrecon-demo" / "run.json").read_text()
