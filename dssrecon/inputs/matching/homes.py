"""Which contracts stand behind each meter."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from dssrecon.core.customer import Customer
from dssrecon.errors import InputError, listing


class MeterFinder:
    """Finds a meter by a contract's `meter`, or else by its id."""

    def __init__(self, customers: Sequence[Customer]) -> None:
        by_id: dict[str, set[str]] = defaultdict(set)
        for customer in customers:
            by_id[customer.id] |= {customer.meter} if customer.meter else set()
        self._exact = {name: meters or {name} for name, meters in by_id.items()}
        self._exact |= {c.meter: {c.meter} for c in customers if c.meter}
        self._loose: dict[str, set[str]] = defaultdict(set)
        for name, meters in self._exact.items():
            self._loose[_loose(name)] |= meters
        self._examples = list(dict.fromkeys(c.meter for c in customers if c.meter)) or list(by_id)

    def __contains__(self, name: str) -> bool:
        return _loose(name) in self._loose

    def find(self, name: str, where: str) -> str:
        """The meter as the contracts name it. No near name is offered, since that is a neighbour's."""
        meters = self._exact.get(name) or self._loose.get(_loose(name))
        if not meters:
            raise InputError(
                f'{where}: meter "{name}" is no contract\'s meter or id, which are such as '
                f"{', '.join(self._examples[:2])}. Put it in the meter column of its contract."
            )
        if len(meters) > 1:
            raise InputError(f'{where}: meter "{name}" could be any of {listing(sorted(meters))}.')
        return next(iter(meters))


def _loose(name: str) -> str:
    """Spreadsheets drop leading zeros, and a model's loads go by "Load.name"."""
    name = name.casefold().removeprefix("load.")
    return name.lstrip("0") if name.isdigit() else name


def with_meters(customers: Sequence[Customer], read: Collection[str]) -> tuple[list[Customer], list[str]]:
    """The customers with `meter` on every row that has one, and warnings. `read`: the meters that have readings."""
    of_id = {c.id: c.id for c in customers if c.id in read} | {c.id: c.meter for c in customers if c.meter}
    taken = {c.meter for c in customers}
    of_id = {name: meter for name, meter in of_id.items() if meter != name or name not in taken}
    rows = [replace(c, meter=of_id[c.id]) if not c.meter and c.id in of_id else c for c in customers]
    loads: dict[str, list[Customer]] = defaultdict(list)
    for row in rows:
        if row.kind == "load":
            loads[row.bus].append(row)
    doubtful = []
    for at, row in enumerate(rows):
        if row.kind == "load" or row.meter or any(load.id == row.id for load in loads[row.bus]):
            continue
        homes = [load for load in loads[row.bus] if set(load.phases) & set(row.phases)]
        meters = {load.meter for load in homes}
        if len(meters) == 1 and set(row.phases) <= {phase for load in homes for phase in load.phases}:
            rows[at] = replace(row, meter=meters.pop())
        elif any(meter in read for meter in meters):
            doubtful.append(f'"{row.id}"')
    if not doubtful:
        return rows, []
    return rows, [
        f"The PV of {listing(doubtful)} may or may not be behind a meter on its bus, and was taken as behind none. "
        "Give each its home's meter in the contracts' meter column, or a name of its own there if it has no home."
    ]
