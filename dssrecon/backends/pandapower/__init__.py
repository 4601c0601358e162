"""Stage 2 on pandapower."""

from dssrecon.backends.pandapower.backend import PandapowerBackend

__all__ = ["PandapowerBackend"]
