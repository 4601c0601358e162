"""What the report is of. It names files but not their folders, since it is made to be sent on."""

from collections.abc import Iterator
from pathlib import PureWindowsPath

from dssrecon.core.words import counted, joined
from dssrecon.reporting.source import Source
from dssrecon.reporting.trust import solver_check
from dssrecon.reporting.words import duration, moment
from dssrecon.results.calibrated import Calibrated
from dssrecon.results.headroom import Headroom
from dssrecon.results.provenance import file_sha256
from dssrecon.runtime import shipped_feeder

_PLAIN_NAMES = {"master", "main", "network", "net", "model", "feeder", "grid", "dss", "opendss"}


def title(source: Source | Headroom | Calibrated) -> str:
    """The network file's name, or else the nearest folder's that says something."""
    path = PureWindowsPath(source.info["inputs"]["network"]["path"] or "")  # which reads both kinds of slash
    names = [path.stem, *(folder.name for folder in path.parents)][:3]
    return next((name for name in names if name and name.lower() not in _PLAIN_NAMES), "Feeder")


def subtitle(source: Source) -> str:
    time, summary = source.snapshots.time, source.summary
    period = " to ".join(dict.fromkeys(map(moment, (time.iloc[0], time.iloc[-1]))))
    step = f" of {duration(summary['step_s'])}" if len(time) > 1 else ""
    parts = [period, counted(len(time), "snapshot") + step, counted(len(source.feeder["buses"]), "bus", "buses")]
    return " · ".join([*parts, f"{source.parameters['method']} method, {source.info['model']}"])


def synthetic(source: Source | Headroom | Calibrated) -> str | None:
    """A notice, if the run uses the demo's files."""
    shipped = {file_sha256(file) for file in shipped_feeder().glob("*") if file.is_file()}
    words = {"network": "feeder", "head": "meter readings"}
    parts = [word for name, word in words.items() if source.info["inputs"][name]["sha256"] in shipped]
    parts = list(words.values()) if source.info.get("synthetic") else parts
    verb = "is" if parts == ["feeder"] else "are"
    return f"The {joined(parts)} in this report {verb} synthetic, made for the demo." if parts else None


def facts(source: Source) -> Iterator[tuple[str, str]]:
    info, summary = source.info, source.summary
    for name, one in info["inputs"].items():
        file = PureWindowsPath(one["path"]).name if one["path"] else "given in memory"
        yield name.capitalize(), file + (f" (SHA-256 {one['sha256'][:12]}…)" if one["sha256"] else "")
    yield "Head meter", f"At {info['head']}"
    yield "Snapshots", f"{summary['solved']:,} solved, {summary['gaps']:,} in gaps, {summary['failed']:,} failed"
    yield "Times", f"{info['time_zone'] or 'As in the head table'}, at the start of each interval"
    yield "Solver", solver_check(source)
    yield "Run made by", f"dssrecon {info['versions']['dssrecon']}. run.json holds every parameter."
