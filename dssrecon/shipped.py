"""The feeders that come with the package."""

from pathlib import Path


def shipped_feeder(name: str = "synthetic-459") -> Path:
    """Its folder: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "feeders" / name
    return installed if installed.is_dir() else package.parent / "feeders" / name
