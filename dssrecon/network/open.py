"""Open a network of either format."""

from os import PathLike
from pathlib import Path

from dssrecon.errors import InputError
from dssrecon.network.model import Net, Network

# Pickles go to the pandapower reader, which refuses them with the reason.
_PANDAPOWER_ENDINGS = (".json", ".p", ".pkl", ".pickle")


def open_network(source: str | PathLike[str] | Net, head_at: str | None = None) -> Network:
    """From a file, or from a pandapower net in memory."""
    if isinstance(source, str | PathLike):
        source = Path(source)
        if not source.is_file():
            raise InputError(f"{source}: {'not a file' if source.exists() else 'no such file'}.")
        if source.suffix.lower() not in _PANDAPOWER_ENDINGS:
            from dssrecon.network.opendss.network import open_opendss

            return open_opendss(source, head_at)
    from dssrecon.network.pandapower.network import open_pandapower

    return open_pandapower(source, head_at)
