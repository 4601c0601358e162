"""An OpenDSS master file as a `Network`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

from dssrecon.backends.opendss.engine.controls import acting_controls
from dssrecon.backends.opendss.engine.elements import INJECTORS, admittance, read_elements
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.positions import move
from dssrecon.backends.opendss.engine.script import Script, read_script
from dssrecon.backends.opendss.model.describe import describe
from dssrecon.backends.opendss.model.topology import is_symmetric
from dssrecon.backends.opendss.text.notes import Note
from dssrecon.backends.opendss.text.syntax import Command, fold
from dssrecon.core.controls import Control
from dssrecon.core.feeder import Feeder
from dssrecon.core.grid import USE_BALANCED
from dssrecon.core.model import Model, Net
from dssrecon.errors import InputError, UnsupportedError, listing
from dssrecon.runtime import paused_collector

_SOLID_SIEMENS = 5e5  # OpenDSS gives 1e6 to a solid earth


@dataclass(frozen=True)
class OpenDssNetwork:
    script: Script
    feeder: Feeder
    to_pandapower: Callable[..., Model[Net]]
    format: Literal["opendss"] = "opendss"

    @property
    def files(self) -> Mapping[Path, str]:
        return self.script.files

    def for_opendss(self, *, balanced: bool) -> Model[Script]:
        if not balanced or self._is_symmetric:
            return self._own()
        from dssrecon.backends.opendss.convert.read import read_opendss
        from dssrecon.backends.opendss.convert.write import as_script

        grid = read_opendss(self.script, balanced=True, without=self._fed(), load_scaling=False)
        return self._own().through(as_script(grid))

    def for_pandapower(self, *, balanced: bool) -> Model[Net]:
        converted = self.to_pandapower(self.script, balanced=balanced, without=self._fed(), load_scaling=False)
        if not balanced and (lifted := self._lifted_neutrals()):
            cause = "pandapower gives voltages to earth, but the neutral is not solidly earthed at bus"
            raise UnsupportedError([f"{cause} {listing(lifted)}.", USE_BALANCED])
        return self._own().through(converted)

    def moved(self, steps: Mapping[Control, int]) -> "OpenDssNetwork":
        edits = [Command(text, one.name) for one, own in steps.items() if own for text in move(one, own)]
        script = replace(self.script, commands=(*self.script.commands, *edits))
        with open_engine(script, keep=True) as engine:
            return replace(self, script=replace(script, elements=tuple(read_elements(engine))))

    @cached_property
    def _is_symmetric(self) -> bool:
        return is_symmetric(self.script.elements, self._fed())

    def _lifted_neutrals(self) -> list[str]:
        """The buses whose neutral is not solidly earthed."""
        neutrals = {bus.name: (fold(bus.name), bus.neutral) for bus in self.feeder.buses if bus.neutral}
        if not neutrals:
            return []
        passive = [element for element in self.script.elements if element.kind not in INJECTORS]
        nodes = dict.fromkeys(node for element in passive for node in element.nodes if node[1])
        place = {node: row for row, node in enumerate(nodes)}
        earth_siemens = abs(admittance(passive, place).sum(axis=1))  # what each passes when all rise together
        return [name for name, node in neutrals.items() if earth_siemens[place[node]] < _SOLID_SIEMENS]

    def _own(self) -> Model[Script]:
        buses = {bus.name: fold(bus.name) for bus in self.feeder.buses}
        return Model(self.script, buses, {branch.name: (fold(branch.name),) for branch in self.feeder.branches})

    def _fed(self) -> set[str]:
        return {fold(bus.name) for bus in self.feeder.buses if bus.fed}


def open_opendss(
    master: Path, head_at: str | None, to_pandapower: Callable[..., Model[Net]], encoding: str | None = None
) -> OpenDssNetwork:
    with paused_collector():
        return open_script(read_script(master, encoding), head_at, to_pandapower)


@paused_collector()
def open_script(script: Script, head_at: str | None, to_pandapower: Callable[..., Model[Net]]) -> OpenDssNetwork:
    with open_engine(script, keep=True) as engine:
        script = replace(script, elements=tuple(read_elements(engine)))
        try:
            feeder = describe(engine, script.elements, script.spellings, head_at)
        except InputError as error:
            raise type(error)([*error.faults, *script.causes]) from error
        acting = acting_controls(engine)
    if acting:
        from dssrecon.backends.opendss.model.controls import with_controls

        feeder = with_controls(script, feeder, acting)
    warnings = script.warnings + feeder.warnings
    if script.needs_frequency and any(abs(bus.base_volt - 240) < 15 for bus in feeder.buses):
        warnings += (Note.SIXTY_HERTZ.value.format("it is a 400 V network with lines given by their geometry"),)
    feeder = replace(feeder, warnings=warnings, causes=script.causes + feeder.causes)
    return OpenDssNetwork(script, feeder, to_pandapower)
