"""What each table holds, and which of a file's headers means which column."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import islice, permutations, product

from dssrecon.errors import InputError
from dssrecon.inputs.tables.settings import Settings
from dssrecon.inputs.tables.units import Unit, fits, unit_in_name, unit_named

MAX_TITLE_ROWS = 100
_FAR_ROWS = 20_000  # searched to explain a failure
_DATA_ROWS = 10

Likeness = tuple[int, int, int]

_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_DIGIT = re.compile(r"\s*[-+]?[.,]?\d")
_STAMP = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d)")
_TEXT = re.compile(r"\W*[^\W\d]")
_PHASES = {word: str(n) for n in (1, 2, 3) for word in (str(n), f"l{n}", f"l{n}n", f"ph{n}", "abc"[n - 1])}
_SPLIT_ENERGY = re.compile(r"(?<![a-z])([km]?(?:w|var))[ \xb7\u22c5*._-]h(?![a-z])")  # kW·h
# Meters call their registers A+ and A-, or +P and -P, and R or Q for reactive power.
_SIGNED = re.compile(r"^(?:([pqar]|[km]?(?:w|var)h?)([+\u2212-])|([+\u2212-])([pqar]))(?=$|[ _(\[])")
_ZONE = re.compile(  # alone, or joined to a word for time, as in TimestampUTC
    r"(?:(?<![a-z])|(?<=time|tamp|date|tart)|(?<=end))(?:utc|gmt)(?: ?[+\u2212\u2013-] ?[\d:]+)?"
    r"(?:(?![a-z])|(?=time|date|start|end))"
)
# A zone that keeps summer time is often named by its winter offset: GMT/BST, UTC+1/+2, "(UTC+01:00) Berlin".
_NO_FIXED_ZONE = re.compile(
    r"(?:utc|gmt)[^a-z]*/|/ ?(?:utc|gmt)|\d[.,]\d|\d\) ?[a-z]|\b(?:not|bst|dst|summer|daylight|standard)\b"
)
_TO_NEUTRAL = re.compile(r"(?<![a-z\d])([uv]?)l?([123abc])(?:[ _-]?| to )(?:n|neutral)(?![a-z\d])")  # V1N, Van, L1-N
_OBIS = re.compile(r"(?<![\d.])(?:1-\d+:)?([1-4]|[246][1-4]|[357][12])\.(?:[578]|2[49])\.(\d)(?:\*255)?(?![\d.])")
_TARIFF = re.compile(r"(t|tariff|rate) ?\d|(off ?|on ?)?peak|shoulder|day|night|ht|nt")
_FILLERS = frozenset({"avg", "average", "mean", "total", "net", "rms", "in", "phase", "ph", "local", "ln"})
_EXTREMES = frozenset({"min", "max", "minimum", "maximum"})


@dataclass(frozen=True, eq=False)
class Schema:
    """A table's columns: our name, and the words for it once unit and phase are taken off."""

    words: Mapping[str, tuple[str, ...]]
    witnesses: tuple[str, ...]  # every row of data fills the first of these that the table has
    per_phase: tuple[str, ...] = ()
    open_ended: bool = False  # any other header is a column too
    last_resort: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # vaguer words, for want of those

    @cached_property
    def vague(self) -> "Schema":
        return Schema(self.last_resort, (), self.per_phase)

    @property
    def names(self) -> list[str]:
        return [*self.words, *(f"{name}_{n}" for name in self.per_phase for n in "123")]


_START = ("start", "starttime", "intervalstart", "periodstart")
TIME_WORDS = {
    "time": ("time", "timestamp", "datetime", "isodatetime", "dateandtime", "timeofday", *_START),
    "date": ("date", "day", "readingdate", "readdate", "settlementdate"),
    "time_end": ("timeend", "end", "endtime", "intervalend", "intervalending", "periodend"),
}
READING_WORDS = {
    "p_kw": ("p", "", "power", "activepower", "realpower", "energy", "activeenergy"),
    "q_kvar": ("q", "", "reactivepower", "reactiveenergy"),
    "vm_volt": ("vm", "", "u", "voltage", "urms", "vrms", "uln", "vln"),
    "p_import_kw": ("pimport", "import", "activeimport", "importpower", "importenergy"),
    "p_export_kw": ("pexport", "export", "activeexport", "exportpower", "exportenergy"),
    "q_inductive_kvar": ("qinductive", "inductive", "qind", "qimport", "reactiveinductive", "reactiveimport"),
    "q_capacitive_kvar": ("qcapacitive", "capacitive", "qcap", "qexport", "reactivecapacitive", "reactiveexport"),
    "i_amp": ("i", "", "current", "linecurrent", "irms"),
    "s_kva": ("s", "", "apparentpower", "apparentenergy"),
    "cos_phi": ("pf", "powerfactor", "cosphi", "cos\u03c6"),
}
INDIRECT = ("i_amp", "s_kva", "cos_phi")  # read only for want of P or Q
DIRECTED = ("p_import_kw", "p_export_kw", "q_inductive_kvar", "q_capacitive_kvar")
PER_PHASE = ("p_kw", "q_kvar", "vm_volt", *DIRECTED, *INDIRECT)


def _phrases(directions: str, *others: tuple[str, ...]) -> tuple[str, ...]:
    """A direction, with one word or none from each of the others, in any order."""
    chosen = product(directions.split(), *(("", *words) for words in others))
    return tuple({"".join(order) for words in chosen for order in permutations(words)})


_ACTIVE = ("p", "a", "active", "real", "grid"), ("power", "energy", "interval")
_REACTIVE = ("q", "r", "reactive"), ("power", "energy", "interval")
_IMPORT = "import imported delivered forward bezug afname"
_EXPORT = "export exported received reverse einspeisung injectie"
VAGUE_WORDS = {
    "time": (
        *("period", "settlementperiod", "sp", "hour", "hourending", "he", "interval", "timeinterval", "timeslot"),
        *("from", "fromtime"),
    ),
    "date": ("startdate", "fromdate"),
    "p_import_kw": _phrases(f"{_IMPORT} consumption consumed usage offtake", *_ACTIVE),
    "p_export_kw": (*_phrases(f"{_EXPORT} injection injected feedin returned", *_ACTIVE), "solarexport"),
    "q_inductive_kvar": _phrases(f"{_IMPORT} inductive lag lagging", *_REACTIVE),
    "q_capacitive_kvar": _phrases(f"{_EXPORT} capacitive lead leading", *_REACTIVE),
    "vm_volt": ("spannung", "spanning", "tension", "tensión", "tensão", "tensione", "napięcie", "spänning"),
}
SUPPLY_POINT_WORDS = ("mpan", "mprn", "nmi", "ean", "cups", "cpe", "prm", "pod", "icp")
BUS_WORDS = ("bus", "busname", "busid")
METER_ID_WORDS = ("meter", "meterid", "meterno", "meternumber", "meterserial", "meterserialnumber", "msn")


@dataclass(frozen=True)
class Header:
    """A header taken apart."""

    words: tuple[str, ...]  # without unit and brackets
    units: tuple[Unit, ...]
    zone: str | None
    unknown: tuple[str, ...]  # whatever else stood in brackets


def plain(text: str) -> str:
    """Text as it is compared: one Unicode form, one case, single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def class_name(text: str) -> str:
    return re.sub(r"[ _-]+", "_", plain(text))


@lru_cache(maxsize=32_768)
def take_apart(text: str) -> Header:
    text = re.sub(r"\bVa\b", "V L1", text)  # but VA is a unit
    text = _SIGNED.sub(_as_register, _SPLIT_ENERGY.sub(r"\1h", plain(text)))
    text = _TO_NEUTRAL.sub(lambda found: f"{found[1]} l{_PHASES[found[2]]}".strip(), _OBIS.sub(_from_obis, text))
    text = re.sub(r"[(\[] ?a ?[)\]]", "(l1)" if re.search("volt|power", text) else "(amp)", text)
    zone = _ZONE.search(text)
    fixed = (
        re.sub("[\u2212\u2013]", "-", zone[0]).replace(" ", "") if zone and not _NO_FIXED_ZONE.search(text) else None
    )
    text = text.replace(zone[0], "") if zone else text
    notes = [note.strip() for note in _BRACKETS.findall(text)]
    notes += re.findall(r"(?<![a-z])[km]?(?:w|var)/h(?![a-z])", text)  # may mean either power or energy
    words = re.findall(r"[^\W_]+", _BRACKETS.sub(" ", text))
    words = [part for word in words for part in _unglue(word)]
    words += [note for note in notes if note in _PHASES]
    glued = [word for word in words if word.endswith(("wh", "varh")) and not unit_named(word)]  # PeakWh: Wh or kWh?
    return Header(
        words=tuple(word for word in words if not unit_named(word)),
        units=tuple(dict.fromkeys(filter(None, map(unit_named, words + notes)))),
        zone=fixed,
        unknown=(
            *(note for note in notes if note.strip("+-") and not (unit_named(note) or note in {*_FILLERS, *words})),
            *glued,
        ),
    )


def _as_register(found: re.Match[str]) -> str:
    symbol, sign = found[1] or found[4], found[2] or found[3]
    quantity = "q" if symbol in "qr" or "var" in symbol else "p"
    return f"{quantity} {'import' if sign == '+' else 'export'} {symbol if unit_named(symbol) else ''}"


def _from_obis(found: re.Match[str]) -> str:
    phase, quantity = divmod(int(found[1]), 20)
    register = {1: "p import", 2: "p export", 3: "q import", 4: "q export", 11: "current", 12: "voltage"}[quantity]
    register += f" l{phase}" * bool(phase)
    return register if found[2] == "0" else f"{register} t{found[2]}"


def unit_text(header: str) -> str:
    """A header's unit as it is written there."""
    return next((part for part in _BRACKETS.findall(header) + re.findall(r"[^\W\d_]+", header) if unit_named(part)), "")


def phase_named(text: str) -> str | None:
    return _PHASES.get("".join(word for word in take_apart(text).words if word not in _FILLERS))


def _unglue(word: str) -> Sequence[str]:
    """ "pkw" and "v1" as two words each. "q1" stays, for it is a quadrant, and so does "va"."""
    glued = re.fullmatch(
        r"([pq]|q[1-4]|capacity|annual|vm)(kwh?|kvarh?|kva|volt)([123]?)|([puvis])(l?[123])|(pf)(l?[123abc])|(?!va)([iuvpq])([abc])",
        word,
    )
    return [part for part in glued.groups() if part] if glued else [word]


@lru_cache(maxsize=32_768)
def meaning(text: str, schema: Schema, *, loosely: bool = False) -> str | None:
    """Our name for the column with this header."""
    if loosely:
        return meaning(text, schema) or meaning(text, schema.vague) or tariff_of(text, schema)
    header = take_apart(text)
    if (not header.words and not header.units) or (schema.per_phase and _EXTREMES.intersection(header.unknown)):
        return None
    words = [word for word in header.words if word not in _FILLERS]
    phases = [_PHASES[word] for word in words if word in _PHASES]
    if len(phases) == 2 and words[-1] == "a":  # amperes, as in current_L1_A
        phases = phases[:1] if words[0] in READING_WORDS["i_amp"] else phases
    if not phases and (name := _named("".join(header.words), header, schema)):
        return name
    name = _named("".join(word for word in words if word not in _PHASES), header, schema)
    if not phases:
        return name
    if name in DIRECTED and phases[0] in words and words[0] not in ("p", "q") and "phase" not in header.words:
        return None  # "Import 1" may be a tariff
    return f"{name}_{phases[0]}" if len(phases) == 1 and name in schema.per_phase else None


def tariff_of(text: str, schema: Schema) -> str | None:
    """Our name for the energy of which this header is one tariff's part."""
    header = take_apart(text)
    rest, count = re.subn(rf"\b({_TARIFF.pattern})\b", "", " ".join(header.words))
    if not count or not all(unit.energy for unit in header.units):
        return None
    rest = f"{rest} ({unit_text(text)})"
    name = meaning(rest, schema) or meaning(rest, schema.vague)
    return name if name and name.startswith(("p_", "q_")) else None


def _named(stem: str, header: Header, schema: Schema) -> str | None:
    names = [name for name, words in schema.words.items() if stem in words]
    fitting = [name for name in names if any(fits(unit, name) for unit in header.units)]
    exact = [name for name in fitting if unit_in_name(name) in header.units]
    # A word that takes no unit may still have one after it, as in "residential (kW)".
    unitless = [name for name in names if stem and (not header.units or unit_in_name(name) is None)]
    return next(iter(exact + fitting + unitless), None)


def positions_of(wanted: str, headers: Sequence[str]) -> list[int]:
    """Where the header that an option names stands: by its text, with or without brackets, or as #3."""
    texts, wanted = [plain(header) for header in headers], plain(wanted)
    found = [at for at, text in enumerate(texts) if text == wanted]
    if not found and re.fullmatch(r"#[1-9]\d{0,5}", wanted) and int(wanted[1:]) <= len(texts):
        return [int(wanted[1:]) - 1]
    return found or [at for at, text in enumerate(texts) if plain(_BRACKETS.sub(" ", text)) == wanted]


def likeness(cells: Sequence[str], schema: Schema, settings: Settings) -> tuple[int, int]:
    """How much a row looks like the header: the columns that it names, then its cells of text."""
    texts = [cell[:200] for cell in cells if _TEXT.match(cell)]
    if not texts or any(map(_STAMP.match, cells)):  # a row of data may well name a register and a unit
        return 0, len(texts)
    mapped = sum(bool(positions_of(header, texts)) for headers in settings.columns.values() for header in headers)
    named = mapped + len({meaning(text, schema) for text in texts} - {None})
    if schema.open_ended and named and len(texts) > 1:
        named += 1
    if len(texts) > len(cells) / 2 and any(layout.fits(texts) for layout in settings.layouts):
        named += len(schema.names)
    return (named if named > 1 else 0, len(texts))  # a title may well hold one known word


def header_row(rows: Sequence[Sequence[str]], schema: Schema, settings: Settings) -> tuple[Likeness, int]:
    """The likeness and the position of the row that is most like the header.

    Where no row names our columns, it is one with data below it, and not a title with a row of values.
    """
    scores, below = [], 0
    for row in reversed(rows):
        named, texts = likeness(row, schema, settings)
        scores.append((named, min(below, _DATA_ROWS) if texts and not named else 0, texts))
        if any(_DIGIT.match(cell) for cell in row):
            below += 1
        elif any(row) and not are_units(row):
            below = 0
    scores.reverse()
    best = max(scores, default=(0, 0, 0))
    return best, scores.index(best) if scores else 0


def are_units(cells: Sequence[str]) -> bool:
    texts = [cell.strip("()[]") for cell in cells]
    if any(_DIGIT.match(text) for text in texts):
        return False
    headers = [take_apart(f"({text})") for text in texts]
    return any((header.units and not header.words) or header.zone for header in headers) or "-" in texts


def refuse_late_header(name: str, rows: Iterable[Sequence[str]], schema: Schema, settings: Settings) -> None:
    """For a table with no header at its top: say so if there is one among the `rows` below."""
    for number, row in enumerate(islice(rows, _FAR_ROWS), 1):
        if (
            number > MAX_TITLE_ROWS + 1
            and len(row) > 1
            and not any(map(_DIGIT.match, row))
            and likeness(row, schema, settings)[0]
        ):
            raise InputError(
                f"{name}: the header seems to be row {number}, below more than the limit of {MAX_TITLE_ROWS} title "
                "rows. Delete the rows above it."
            )
