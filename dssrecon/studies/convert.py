"""Convert a network file, and write a table of names beside the result."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from uuid import uuid4

import pandas as pd

from dssrecon.backends.networks import is_opendss
from dssrecon.backends.opendss.convert.check import opendss_volt
from dssrecon.backends.opendss.convert.read import read_opendss
from dssrecon.backends.opendss.convert.write import write_opendss
from dssrecon.backends.opendss.engine.script import read_script, script_from_text
from dssrecon.backends.pandapower.convert.check import keep_start_if_needed, pandapower_volt, source_net_volt
from dssrecon.backends.pandapower.convert.read import read_pandapower
from dssrecon.backends.pandapower.convert.write import write_pandapower
from dssrecon.backends.pandapower.model.load import as_json
from dssrecon.backends.pandapower.model.tables import is_symmetric
from dssrecon.backends.pandapower.network import own_copy
from dssrecon.core.grid import WORTH_SAYING_PU, Grid, Voltages, Written
from dssrecon.core.model import Net
from dssrecon.errors import InputError, UnsupportedError, listing
from dssrecon.results.folder import is_locked
from dssrecon.results.text import write_csv

NAMES_FILE = "names.csv"


@dataclass(frozen=True, eq=False)
class Conversion:
    """What `convert` wrote."""

    target: Path
    names: pd.DataFrame  # kind, source, target: as in names.csv
    warnings: tuple[str, ...]  # what was approximated
    # Between the source and the target, each solved under its own loads. None if either has no solution.
    max_vm_difference_pu: float | None


def convert(
    source: str | PathLike[str] | Net,
    target: str | PathLike[str],
    *,
    balanced: bool = False,
    force: bool = False,
    encoding: str | None = None,
) -> Conversion:
    """Convert an OpenDSS master file to a pandapower `.json`, or a pandapower file or net to a `.dss`.

    `balanced` gives a positive-sequence equivalent, which may also go from OpenDSS to OpenDSS. Both models
    are solved and compared. Raises `InputError`, with nothing written, for what cannot be converted, and for
    files in the way unless `force`. `encoding` is that of OpenDSS files that are not Unicode.
    """
    target = Path(target)
    to_opendss = _check_target(target, force=force)
    path = Path(source) if isinstance(source, str | PathLike) else None
    from_opendss = is_opendss(source)
    if from_opendss == to_opendss and not (from_opendss and balanced):
        other = ".json" if to_opendss else ".dss"
        raise InputError(f"{target}: the source is in this format already. Give a target that ends in {other}.")

    if path and from_opendss:
        grid, source_volt = _read_opendss(path, target, balanced, encoding)
    else:
        grid, source_volt = _read_net(path or source, balanced)
    written: Written[Net]
    start: tuple[str, ...] = ()
    if to_opendss:
        written = write_opendss(grid)
        text, target_volt = written.native, opendss_volt(script_from_text(written.native, target.name))
    else:
        written = write_pandapower(grid, balanced=balanced)
        start = keep_start_if_needed(written.native, three_phase=not balanced)
        text, target_volt = as_json(written.native), pandapower_volt(written.native, three_phase=not balanced)
    gap_pu, gap = _deviation(grid, written.buses, source_volt, target_volt)
    names = _names(grid, written, from_opendss=from_opendss, to_opendss=to_opendss)
    _save(target, text, names)
    return Conversion(target, names, written.warnings + start + gap, gap_pu)


def _read_opendss(path: Path, target: Path, balanced: bool, encoding: str | None) -> tuple[Grid, Voltages]:
    script = read_script(path, encoding)
    for output in filter(Path.exists, (target, target.with_name(NAMES_FILE))):
        if any(map(output.samefile, (path, *script.files))):
            raise InputError(f"{output}: this is one of the source's own files. Choose another target.")
    grid = read_opendss(script, balanced=balanced)
    return replace(grid, warnings=script.warnings + grid.warnings), opendss_volt(script)


def _read_net(source: Path | Net, balanced: bool) -> tuple[Grid, Voltages]:
    net = own_copy(source)
    grid = read_pandapower(net, balanced=balanced)
    return grid, source_net_volt(net, three_phase=not (balanced or is_symmetric(net)))


def _check_target(target: Path, *, force: bool) -> bool:
    """Whether it is a DSS file."""
    if target.suffix.lower() not in (".dss", ".json"):
        raise InputError(f"{target}: the target must end in .dss or .json.")
    faults = [
        f"{path}: this is a folder." if path.is_dir() else f"{path}: it exists already. Use --force to replace it."
        for path in (target, target.with_name(NAMES_FILE))
        if path.is_dir() or ((path.exists() or path.is_symlink()) and not force)
    ]
    faults = faults or [
        f"{path}: another program, such as Excel, has it open. Close it, or choose another folder."
        for path in (target, target.with_name(NAMES_FILE))
        if path.is_file() and is_locked(path)
    ]
    if faults:
        raise InputError(faults)
    return target.suffix.lower() == ".dss"


def _names(grid: Grid, written: Written[Net], *, from_opendss: bool, to_opendss: bool) -> pd.DataFrame:
    """pandapower's things go by index, with their table as the kind. OpenDSS's go by their full name."""
    rows = [("bus", grid.buses[key].name if from_opendss else key, bus) for key, bus in written.buses.items()]
    for part in {part.key: part for part in grid.parts()}.values():
        own_kind, _, own = part.key.partition(".")
        for element in written.elements.get(part.key, ()):
            table, _, index = element.partition(".")
            name = f"{own_kind.capitalize()}.{part.name}" if from_opendss else own
            rows.append((own_kind, name, element) if to_opendss else (table, name, index))
    return pd.DataFrame(rows, columns=["kind", "source", "target"])


def _save(target: Path, text: str, names: pd.DataFrame) -> None:
    """Both files are whole before either takes its place."""
    # Not a temporary folder, whose private rights the files would keep on Windows.
    folder = target.with_name(f".convert-{uuid4().hex[:8]}")
    try:
        folder.mkdir(parents=True)
        (folder / target.name).write_text(text, encoding="utf-8", newline="\n")
        write_csv(names, folder / NAMES_FILE)
        for name in (NAMES_FILE, target.name):
            (folder / name).replace(target.with_name(name))
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}.") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _deviation(
    grid: Grid, buses: Mapping[str, str], source: Voltages, target: Voltages
) -> tuple[float | None, tuple[str, ...]]:
    """The largest difference in any voltage magnitude, in p.u., and a warning if it matters or is unknown."""
    if not source or not target:
        failed = "converted" if source else "source"
        return None, (f"The conversion is unchecked, because the {failed} model cannot be solved as it stands.",)
    gaps, lost = [], []
    for key, own in source.items():
        bus, other = grid.buses[grid.fused.get(key, key)], target.get(buses[key].lower())
        if other is None:
            lost.append(bus.name)
            continue
        for phase, volt in own.items():
            gap_volt = abs(volt - other.get(phase, other[min(other)]))
            gaps.append((gap_volt * 3**0.5 / 1e3 / bus.kv, bus.name, phase))
    if lost:
        raise UnsupportedError(f"The conversion would leave these live buses without a voltage: {listing(lost)}.")
    gap_pu, name, phase = max(gaps)
    if gap_pu < WORTH_SAYING_PU:
        return gap_pu, ()
    return gap_pu, (
        f"Under the model's own loads, the converted model's voltage is up to {gap_pu:.2g} p.u. from the source's "
        f'(bus "{name}", phase {phase}).',
    )
