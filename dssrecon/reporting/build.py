"""report.html, from a run folder alone."""

from os import PathLike
from pathlib import Path

from dssrecon.core.calibration import MARKER as CALIBRATION_MARKER
from dssrecon.core.standards import CLEAR
from dssrecon.reporting import about, calibration, headroom
from dssrecon.reporting.drawing import knows_customers, network_data, series_data
from dssrecon.reporting.geometry import geometry
from dssrecon.reporting.packing import packed_voltages
from dssrecon.reporting.page import write_page
from dssrecon.reporting.source import Source, reading
from dssrecon.reporting.tables import MOST_ROWS, tables
from dssrecon.reporting.trust import trust
from dssrecon.reporting.verdict import verdict
from dssrecon.reporting.words import duration
from dssrecon.results.calibrated import Calibrated
from dssrecon.results.folder import is_ours
from dssrecon.results.headroom import MARKER as HEADROOM_MARKER
from dssrecon.results.headroom import Headroom
from dssrecon.results.run import Run

REPORT = "report.html"
_SCRIPTS = ("plotly.min", "data", "table", "plot", "voltages", "modes", "map", "profile", "bus", "charts", "report")


def report(run: Run | str | PathLike[str]) -> Path:
    """Write a run folder's report.html, in place of any earlier one, and return its path.

    Raises `InputError`, with nothing written, if the folder is damaged or is not a run's.
    """
    folder = run.folder if isinstance(run, Run) else run
    with reading(f"The run in {folder}"):
        if is_ours(Path(folder), HEADROOM_MARKER):
            return headroom.write_report(Headroom(folder))
        if is_ours(Path(folder), CALIBRATION_MARKER):
            return calibration.write_report(Calibrated(folder))
        return write_report(Run(folder))


def write_report(run: Run) -> Path:
    source = Source(run)
    summary = source.summary
    voltages = packed = None
    if summary["solved"] and source.parameters["keep"] != "summaries":
        voltages, packed = packed_voltages(source)
    stretch = voltages.stretch if voltages else 1
    shape = geometry(source.feeder)
    series = series_data(source, voltages) if summary["solved"] else None
    data = {
        "limits": source.info["limits"],
        "nominal": source.nominal_volt,
        "clear": CLEAR,
        "ofCustomers": knows_customers(source, voltages),
        "network": network_data(source, shape),
        "voltages": packed,
        "series": series,
        "tables": tables(source) if summary["solved"] else {},
    }
    context = {
        "title": about.title(source),
        "subtitle": about.subtitle(source),
        "synthetic": about.synthetic(source),
        "facts": list(about.facts(source)),
        "verdict": verdict(source, voltages),
        "trust": list(trust(source)),
        "warnings": run.warnings,
        "source": source,
        "shape": shape,
        "series": series,
        "timed": voltages is not None,
        "stretch": duration(stretch * summary["step_s"]).removeprefix("1 ") if stretch > 1 else None,
        "of_customers": data["ofCustomers"],
        "most_rows": MOST_ROWS,
    }
    return write_page(run.folder / REPORT, "report.html", [f"{name}.js" for name in _SCRIPTS], data, context)
