"""An OpenDSS master file as a `Network`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from dssrecon.network.feeder import Feeder
from dssrecon.network.model import Model, Net
from dssrecon.network.opendss.describe import describe
from dssrecon.network.opendss.engine import open_engine
from dssrecon.network.opendss.script import Script, read_script
from dssrecon.network.opendss.syntax import fold


@dataclass(frozen=True)
class OpenDssNetwork:
    script: Script
    feeder: Feeder
    format: Literal["opendss"] = "opendss"

    @property
    def files(self) -> Mapping[Path, str]:
        return self.script.files

    def for_opendss(self, *, balanced: bool) -> Model[Script]:
        if not balanced:
            return self._own()
        from dssrecon.conversion.to_opendss import balanced_opendss

        return self._own().through(balanced_opendss(self.script, without=self._fed(), load_scaling=False))

    def for_pandapower(self, *, balanced: bool) -> Model[Net]:
        from dssrecon.conversion.to_pandapower import to_pandapower

        converted = to_pandapower(self.script, balanced=balanced, without=self._fed(), load_scaling=False)
        return self._own().through(converted)

    def _own(self) -> Model[Script]:
        buses = {bus.name: fold(bus.name) for bus in self.feeder.buses}
        return Model(self.script, buses, {branch.name: (fold(branch.name),) for branch in self.feeder.branches})

    def _fed(self) -> set[str]:
        return {fold(bus.name) for bus in self.feeder.buses if bus.fed}


def open_opendss(master: Path, head_at: str | None) -> OpenDssNetwork:
    script = read_script(master)
    with open_engine(script) as engine:
        feeder = describe(engine, script.spellings, head_at)
    return OpenDssNetwork(script, replace(feeder, warnings=script.warnings + feeder.warnings))
