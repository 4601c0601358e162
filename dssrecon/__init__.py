"""Reconstruct every voltage and flow in a low-voltage feeder from its head meter.

These names are the whole public API. Each is imported when first used, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dssrecon.backends.opendss.plugin.attachment import Attachment as Attachment
    from dssrecon.core.case import Case as Case
    from dssrecon.errors import InputError as InputError
    from dssrecon.fleet.batch import Fleet as Fleet
    from dssrecon.fleet.batch import batch as batch
    from dssrecon.fleet.dataset import fleet_dataset as fleet_dataset
    from dssrecon.reconstruct import demo as demo
    from dssrecon.reconstruct import run as run
    from dssrecon.reporting.build import report as report
    from dssrecon.results.calibrated import Calibrated as Calibrated
    from dssrecon.results.headroom import Headroom as Headroom
    from dssrecon.results.run import Run as Run
    from dssrecon.studies.attach import attach as attach
    from dssrecon.studies.benchmark.run import Benchmark as Benchmark
    from dssrecon.studies.benchmark.run import benchmark as benchmark
    from dssrecon.studies.calibrate.demo import demo_calibration as demo_calibration
    from dssrecon.studies.calibrate.run import calibrate as calibrate
    from dssrecon.studies.check import Check as Check
    from dssrecon.studies.check import check as check
    from dssrecon.studies.convert import Conversion as Conversion
    from dssrecon.studies.convert import convert as convert
    from dssrecon.studies.export import Export as Export
    from dssrecon.studies.export import export as export
    from dssrecon.studies.headroom.change import Change as Change
    from dssrecon.studies.headroom.run import headroom as headroom
    from dssrecon.studies.headroom.what_if import what_if as what_if
    from dssrecon.studies.score.run import Score as Score
    from dssrecon.studies.score.run import score as score
    from dssrecon.studies.synthetic.case import SyntheticCase as SyntheticCase
    from dssrecon.studies.synthetic.case import synthesize as synthesize
    from dssrecon.studies.verify.run import Verification as Verification
    from dssrecon.studies.verify.run import verify as verify

_MODULES = {
    "Attachment": "backends.opendss.plugin.attachment",
    "Benchmark": "studies.benchmark.run",
    "Calibrated": "results.calibrated",
    "Case": "core.case",
    "Change": "studies.headroom.change",
    "Check": "studies.check",
    "Conversion": "studies.convert",
    "Export": "studies.export",
    "Fleet": "fleet.batch",
    "Headroom": "results.headroom",
    "InputError": "errors",
    "Run": "results.run",
    "Score": "studies.score.run",
    "SyntheticCase": "studies.synthetic.case",
    "Verification": "studies.verify.run",
    "attach": "studies.attach",
    "batch": "fleet.batch",
    "fleet_dataset": "fleet.dataset",
    "benchmark": "studies.benchmark.run",
    "calibrate": "studies.calibrate.run",
    "check": "studies.check",
    "convert": "studies.convert",
    "demo": "reconstruct",
    "demo_calibration": "studies.calibrate.demo",
    "export": "studies.export",
    "headroom": "studies.headroom.run",
    "report": "reporting.build",
    "run": "reconstruct",
    "score": "studies.score.run",
    "synthesize": "studies.synthetic.case",
    "verify": "studies.verify.run",
    "what_if": "studies.headroom.what_if",
}
__all__ = list(_MODULES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'dssrecon' has no attribute {name!r}")
        return getattr(import_module(f"dssrecon.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
