"""Open a network of either format, and cross between the two. Only this module knows both solvers."""

import hashlib
from collections.abc import Collection, Iterable
from os import PathLike
from pathlib import Path
from typing import Any, cast

from dssrecon.backends.base import Network
from dssrecon.backends.opendss import corrections as in_opendss
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.network import OpenDssNetwork, open_opendss
from dssrecon.backends.opendss.text.flatten import flatten
from dssrecon.backends.pandapower import corrections as in_pandapower
from dssrecon.backends.pandapower.network import PandapowerNetwork, open_pandapower
from dssrecon.core.calibration import Corrections, Record
from dssrecon.core.model import Model, Net
from dssrecon.errors import InputError

CORRECTED_FILES = (in_opendss.MASTER, in_opendss.EDITS, in_pandapower.NET)
# Pickles go to the pandapower reader, which refuses them with the reason.
_PANDAPOWER_ENDINGS = (".json", ".p", ".pkl", ".pickle")


def is_opendss(source: str | PathLike[str] | Net) -> bool:
    """Raises `InputError` for a path that is no file."""
    if not isinstance(source, str | PathLike):
        return False
    if not (path := Path(source)).is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.")
    return path.suffix.lower() not in _PANDAPOWER_ENDINGS


def open_network(source: str | PathLike[str] | Net, head_at: str | None = None, encoding: str | None = None) -> Network:
    """From a file, or from a pandapower net in memory. `encoding` is that of OpenDSS files that are not Unicode."""
    if is_opendss(source):
        return open_opendss(Path(source), head_at, to_pandapower, encoding)
    return open_pandapower(Path(source) if isinstance(source, str | PathLike) else source, head_at, to_opendss)


def network_files(path: Path, encoding: str | None = None) -> dict[Path, str]:
    """Every file that the network would be read from now, with its SHA-256."""
    if is_opendss(path):
        return flatten(path, encoding).files.digests
    return {path: hashlib.sha256(path.read_bytes()).hexdigest()}


def records(network: Network) -> dict[str, Record]:
    """By branch, for those that can be corrected. A tap that a control moves is no record."""
    if isinstance(network, OpenDssNetwork):
        found = in_opendss.records(network)
    else:
        found = in_pandapower.records(cast(PandapowerNetwork, network))
    moved = {one.element for one in network.feeder.controls}
    return {name: Record(one.type) if name in moved else one for name, one in found.items()}


def fingerprint(network: Network) -> dict[str, list[Any]]:
    """What a calibration depends on: by branch, its connections as text, and then its values."""
    feeder, taps = network.feeder, {name: one.tap.value for name, one in records(network).items() if one.tap}

    def ends(buses: Iterable[str]) -> str:
        phases = ((bus, feeder.bus[bus].phases if bus in feeder.bus else ()) for bus in buses)
        return " ".join(".".join([bus.casefold(), *map(str, own)]) for bus, own in phases)

    found: dict[str, list[Any]] = {"the head": [" ".join([ends([feeder.head.bus]), *feeder.head.branches]).casefold()]}
    return found | {b.name: [ends(b.buses), b.r_ohm, b.x_ohm, taps.get(b.name, 0.0)] for b in feeder.branches}


def corrected(network: Network, corrections: Corrections, head_at: str | None) -> Network:
    """`network` is left as it is."""
    if not corrections:
        return network
    if isinstance(network, OpenDssNetwork):
        return in_opendss.corrected(network, corrections, head_at)
    return in_pandapower.corrected(cast(PandapowerNetwork, network), corrections, head_at)


def write_corrected(network: Network, corrections: Corrections, folder: Path) -> str:
    """The corrected model, in the network's own format. Returns the name of the file to open."""
    if isinstance(network, OpenDssNetwork):
        return in_opendss.write(network, corrections, next(iter(network.files)), folder)
    return in_pandapower.write(cast(PandapowerNetwork, network), corrections, folder)


def to_opendss(net: Net, *, balanced: bool, without: Collection[str] = ()) -> Model[Script]:
    """A circuit that solves as `runpp_3ph` does, or if `balanced` as `runpp` does.

    The loads and generators on the buses in `without` are left out. Raises `UnsupportedError`.
    """
    from dssrecon.backends.opendss.convert.write import as_script
    from dssrecon.backends.pandapower.convert.read import read_pandapower

    return as_script(read_pandapower(net, balanced=balanced, without=without))


def to_pandapower(
    script: Script, *, balanced: bool, without: Collection[str] = (), load_scaling: bool = True
) -> Model[Net]:
    """A net for `runpp_3ph` and `runpp`, or if `balanced` a positive-sequence equivalent for `runpp`.

    The loads and generators on the buses in `without` are left out. With `load_scaling` false, the
    model's LoadMult, GenMult and Year are ignored. Raises `UnsupportedError`.
    """
    from dssrecon.backends.opendss.convert.read import read_opendss
    from dssrecon.backends.pandapower.convert.write import write_pandapower

    grid = read_opendss(script, balanced=balanced, without=without, load_scaling=load_scaling)
    return write_pandapower(grid, balanced=balanced).model(grid)
