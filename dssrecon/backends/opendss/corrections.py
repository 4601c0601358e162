"""Corrections to an OpenDSS model, as commands that follow the user's own."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dssrecon.backends.opendss.engine.elements import Element
from dssrecon.backends.opendss.engine.pool import Engine, open_engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.network import OpenDssNetwork, open_script
from dssrecon.backends.opendss.text.files import encode
from dssrecon.backends.opendss.text.syntax import Command, fold, quote, quoted
from dssrecon.core.calibration import Corrections, Record, Tap
from dssrecon.core.feeder import Branch, Connection
from dssrecon.errors import InputError, did_you_mean

MASTER, EDITS = "Master.dss", "edits.dss"
# What OpenDSS assumes of a winding whose taps are not given: least, most, and how many.
_DEFAULT_TAPS = (0.9, 1.1, 32)
# A line's own earth model and resistivity may change its resistance by this much.
_EARTH_MODEL_SHARE = 0.01


def records(network: OpenDssNetwork) -> dict[str, Record]:
    elements, found = {one.name: one for one in network.script.elements}, {}
    with open_engine(network.script, keep=True) as engine:
        for branch in network.feeder.branches:
            element = elements[fold(branch.name)]
            if branch.kind == "line":
                engine.dss_lib.Lines_Set_idx(element.class_index)
                # OpenDSS keeps the impedance that it worked out from a spacing, whatever the length is set to.
                fixed = element.opened or engine.Lines.Spacing()
                found[branch.name] = Record(None if fixed else engine.Lines.LineCode() or engine.Lines.Geometry())
            elif element.kind == "transformer":
                found[branch.name] = Record("" if len(element.buses) == 2 else None, _tap(engine, element)[1])
    return found


def corrected(network: OpenDssNetwork, corrections: Corrections, head_at: str | None) -> OpenDssNetwork:
    lines = edits(network, corrections)
    commands = (Command(line, EDITS) for line in lines if line and not line.startswith("!"))
    script = replace(network.script, commands=(*network.script.commands, *commands), edits=tuple(lines))
    opened = open_script(script, head_at, network.to_pandapower)
    return replace(opened, feeder=replace(opened.feeder, warnings=network.feeder.warnings))


def write(network: OpenDssNetwork, corrections: Corrections, master: Path, folder: Path) -> str:
    """The name of the corrected master."""
    script = network.script
    lines = [
        "! Corrections by dssrecon calibrate. Redirect to this file after the master.",
        *edits(network, corrections),
    ]
    text = "\n".join(lines) + "\n"
    (folder / EDITS).write_bytes(encode(text, script.code_page) if script.has_legacy_names else text.encode())
    lines = ["! The model on record, and then its corrections.", f"Redirect {quote(str(master.absolute()))}"]
    (folder / MASTER).write_text("\n".join([*lines, f"Redirect {EDITS}", ""]), encoding="utf-8")
    return MASTER


def edits(network: OpenDssNetwork, corrections: Corrections) -> list[str]:
    """Each sets a value, so to run them twice does no harm."""
    script, lines = network.script, []
    elements = {one.name: one for one in script.elements}
    with open_engine(script, keep=True) as engine:
        sections = {
            "Service lines, loads and generators that are on another phase.": list(_moves(script, corrections)),
            "Taps.": [
                f"Edit {quoted(name)} {_ratio(engine, elements[fold(name)], factor)}"
                for name, factor in corrections.ratios.items()
            ],
            "Cables of another type.": [
                f"Edit {quoted(one.name)} {_cable(engine, elements[fold(one.name)], one, corrections.types[one.name])}"
                for one in network.feeder.branches
                if one.name in corrections.types
            ],
            "Impedances: the value on record, times a factor. A line's length stands for its whole impedance.": [
                f"Edit {quoted(name)} {_impedance(engine, elements[fold(name)], factor)}"
                for name, factor in corrections.impedances.items()
            ],
        }
    for comment, commands in sections.items():
        lines += ["", f"! {comment}", *commands] if commands else []
    return lines


def _moves(script: Script, corrections: Corrections) -> Iterator[str]:
    turns = {fold(name): turn for name, turn in corrections.buses.items()}
    own = {fold(name): turn for name, turn in corrections.injections.items()}
    for element in script.elements:
        turn = own.get(element.name) or max(turns.get(bus, 0) for bus in element.buses)
        ends = []
        for index, bus in enumerate(element.buses if turn else ()):
            nodes = [number for _, number in element.terminal(index)]
            if (moved := [Connection(n).turned(turn).phase if n <= 3 else n for n in nodes]) != nodes:
                ends.append(f"Bus{index + 1}={quoted('.'.join([script.spellings.get(bus, bus), *map(str, moved)]))}")
        if ends:
            name = f"{element.kind.capitalize()}.{script.spellings.get(element.name, element.short_name)}"
            yield f"Edit {quoted(name)} {' '.join(ends)}"


def _tap(engine: Engine, element: Element) -> tuple[int, Tap]:
    """The winding that the model gives a tap, or else the first."""
    transformers, found = engine.Transformers, []
    transformers.Idx(element.class_index)
    for winding in (1, 2) if len(element.buses) == 2 else (1,):
        transformers.Wdg(winding)
        least, most, count = given = transformers.MinTap(), transformers.MaxTap(), transformers.NumTaps()
        step = (most - least) / count if count and count != _DEFAULT_TAPS[2] else 0.0
        tap = Tap(transformers.Tap(), step, least, most, 1 if winding == 2 else -1)
        found.append(((tap.value != 1, given != _DEFAULT_TAPS, -winding), winding, tap))
    return max(found)[1:]


def _ratio(engine: Engine, element: Element, factor: float) -> str:
    winding, tap = _tap(engine, element)
    return f"Wdg={winding} Tap={tap.value * factor**tap.sign:.5g}"


def _cable(engine: Engine, element: Element, line: Branch, name: str) -> str:
    codes = engine.LineCodes
    known = codes.AllNames() if codes.Count() else []
    if fold(name) not in known:
        raise InputError(f'The model has no LineCode "{name}".{did_you_mean(name, known)} Define it in the master.')
    codes.Name(fold(name))
    if codes.Phases() != element.phases:
        raise InputError(f'{line.name} has {element.phases} conductors, and LineCode "{name}" has {codes.Phases()}.')
    engine.dss_lib.Lines_Set_idx(element.class_index)
    if line.length_km is None and not engine.Lines.LineCode():
        raise InputError(f"{line.name} has no length in any unit, so its cable cannot be replaced. Give it Units.")
    length = f" Length={line.length_km:.8g} Units=km" if line.length_km else ""
    return f"LineCode={quoted(name)}{length}"


def _length_in_force(engine: Engine) -> float:
    """Of the active line, which has a geometry. The model may have set a later length, which did not count."""
    lines, geometries = engine.Lines, engine.LineGeometries
    length, ohm = float(lines.Length()), lines.RMatrix()[0] * lines.Length()
    geometries.Name(lines.Geometry())
    share = float(ohm / geometries.Rmatrix(engine.Solution.Frequency(), length, int(lines.Units()))[0])
    return length * share if abs(share - 1) > _EARTH_MODEL_SHARE else length


def _impedance(engine: Engine, element: Element, factor: float) -> str:
    def scaled(value: float) -> str:
        return f"({value:.8g} {factor:.4g} *)"

    if element.kind == "line":
        engine.dss_lib.Lines_Set_idx(element.class_index)
        lines = engine.Lines
        if not (geometry := lines.Geometry()):
            return f"Length={scaled(lines.Length())}"
        # A new length counts only if the geometry is named again, and that resets the ratings.
        ratings = f"NormAmps={lines.NormAmps():g} EmergAmps={lines.EmergAmps():g}"
        return f"Geometry={quoted(geometry)} Length={scaled(_length_in_force(engine))} {ratings}"
    transformers = engine.Transformers
    transformers.Idx(element.class_index)
    parts = [f"XHL={scaled(transformers.Xhl())}"]
    for winding in (1, 2):
        transformers.Wdg(winding)
        parts.append(f"Wdg={winding} %R={scaled(transformers.R())}")
    return " ".join(parts)
