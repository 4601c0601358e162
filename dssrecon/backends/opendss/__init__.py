"""Stage 2 on the user's own compiled OpenDSS model."""

from dssrecon.backends.opendss.backend import OpenDssBackend

__all__ = ["OpenDssBackend"]
