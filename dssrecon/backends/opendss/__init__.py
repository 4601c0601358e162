"""All that knows OpenDSS."""

from typing import Any


def __getattr__(name: str) -> Any:
    """`OpenDssBackend` is public. It loads the engine, so it is imported when first used."""
    if name != "OpenDssBackend":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dssrecon.backends.opendss.solve.backend import OpenDssBackend

    return OpenDssBackend
