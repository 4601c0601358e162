"""Reconstruct every voltage and flow in a low-voltage feeder from its head meter.

These names are the whole public API. Each is imported when first used, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dssrecon.case import Case as Case
    from dssrecon.checking import Check as Check
    from dssrecon.checking import check as check
    from dssrecon.conversion.files import Conversion as Conversion
    from dssrecon.conversion.files import convert as convert
    from dssrecon.errors import InputError as InputError
    from dssrecon.evaluate.benchmark.run import Benchmark as Benchmark
    from dssrecon.evaluate.benchmark.run import benchmark as benchmark
    from dssrecon.evaluate.score import Score as Score
    from dssrecon.evaluate.score import score as score
    from dssrecon.evaluate.synthetic.case import SyntheticCase as SyntheticCase
    from dssrecon.evaluate.synthetic.case import synthesize as synthesize
    from dssrecon.evaluate.verify import Verification as Verification
    from dssrecon.evaluate.verify import verify as verify
    from dssrecon.fleet.batch import Fleet as Fleet
    from dssrecon.fleet.batch import batch as batch
    from dssrecon.plugin.attach import Attachment as Attachment
    from dssrecon.plugin.attach import attach as attach
    from dssrecon.plugin.export import Export as Export
    from dssrecon.plugin.export import export as export
    from dssrecon.reconstruct import demo as demo
    from dssrecon.reconstruct import run as run
    from dssrecon.reporting.build import report as report
    from dssrecon.results.run import Run as Run

_MODULES = {
    "Attachment": "plugin.attach",
    "Benchmark": "evaluate.benchmark.run",
    "Case": "case",
    "Check": "checking",
    "Conversion": "conversion.files",
    "Export": "plugin.export",
    "Fleet": "fleet.batch",
    "InputError": "errors",
    "Run": "results.run",
    "Score": "evaluate.score",
    "SyntheticCase": "evaluate.synthetic.case",
    "Verification": "evaluate.verify",
    "attach": "plugin.attach",
    "batch": "fleet.batch",
    "benchmark": "evaluate.benchmark.run",
    "check": "checking",
    "convert": "conversion.files",
    "demo": "reconstruct",
    "export": "plugin.export",
    "report": "reporting.build",
    "run": "reconstruct",
    "score": "evaluate.score",
    "synthesize": "evaluate.synthetic.case",
    "verify": "evaluate.verify",
}
__all__ = list(_MODULES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'dssrecon' has no attribute {name!r}")
        return getattr(import_module(f"dssrecon.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
