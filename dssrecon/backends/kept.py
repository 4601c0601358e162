"""A network whose description comes from a cache. Its model is opened only if a solver asks for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from dssrecon.backends.base import Network
from dssrecon.backends.networks import network_files
from dssrecon.cache import Cache
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Feeder
from dssrecon.core.model import Model, Net
from dssrecon.errors import InputError


@dataclass(frozen=True)
class KeptNetwork:
    format: Literal["opendss", "pandapower"]
    feeder: Feeder
    files: Mapping[Path, str]
    open_model: Callable[[], Network]

    def for_opendss(self, *, balanced: bool) -> Model[Any]:
        return self.opened.for_opendss(balanced=balanced)

    def for_pandapower(self, *, balanced: bool) -> Model[Net]:
        return self.opened.for_pandapower(balanced=balanced)

    def moved(self, steps: Mapping[Control, int]) -> Network:
        return self.opened.moved(steps)

    @cached_property
    def opened(self) -> Network:
        network = self.open_model()
        if network.files != self.files:
            raise InputError(f"{next(iter(self.files))}: the model changed while it was being run. Run it again.")
        return network


def kept_network(
    cache: Cache, master: Path, encoding: str | None, settings: object, open_model: Callable[[], Network]
) -> Network:
    """`settings` is all else that the description depends on. If anything differs, the whole cache is emptied."""

    def key(files: Mapping[Path, str]) -> object:
        return settings, encoding, [(str(path), sha256) for path, sha256 in files.items()]

    try:
        # Found afresh, since a redirect may now lead to another file than it did.
        files = network_files(master, encoding) if cache else {}
    except (InputError, OSError):
        files = {}  # opening it says why
    if files and (kept := cache.get("network", key(files))):
        return KeptNetwork(kept[0], kept[1], files, open_model)
    network = open_model()
    cache.clear()
    cache.put("network", key(network.files), (network.format, network.feeder))
    return network
