"""A run folder's small files, read once and checked against each other."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Bools, Floats
from dssrecon.core.standards import Limits
from dssrecon.errors import InputError
from dssrecon.methods.registry import METHODS
from dssrecon.results.outcome import Evidence, by_premises, outcome
from dssrecon.results.run import TEXT_COLUMNS, Run

# What reading a table or a JSON document raises when it does not hold what it should.
_MISREAD = (ValueError, LookupError, TypeError, AttributeError, OSError)
WHO = ["customer", "kind", "bus"]  # the columns of limits.csv that tell customers apart


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Blame `what` for a fault in the block."""
    try:
        yield
    except InputError:
        raise
    except _MISREAD as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).strip().split("\n")[0][:200]
        raise InputError(f"{what} is damaged: {cause.rstrip('.')}. Run the case again.") from error


class Source:
    def __init__(self, run: Run) -> None:
        self.folder, self.info, self.summary = run.folder, run.info, run.summary
        self.parameters: dict[str, Any] = run.info["parameters"]
        self.traits = METHODS[self.parameters["method"]].traits
        self.limits = Limits(**run.info["limits"])
        self.balanced: bool = run.info["model"] == "balanced"
        self.feeder = self._feeder()
        self.snapshots = self._table("snapshots", run.snapshots, self.summary["snapshots"])
        # A row for each bus and phase.
        self.points = self._table("bus_summary", run.bus_summary)
        self.branches = self._table("branch_summary", run.branch_summary, len(self.feeder["branches"]))
        self.weeks = self._table("limits", run.limits)
        self.controls = self._table("controls", run.controls)
        if "premises" not in self.weeks:  # the first format counts each contract as a customer
            with reading(self.folder / "limits.csv"):
                self.weeks["premises"] = self.weeks.groupby(WHO).ngroup()
        self.weighed = "fail_probability" in self.weeks
        self.banded = "band_mean_volt" in self.points
        with reading(self.folder / "bus_summary.csv"):
            if set(self.points.bus) != {bus["name"] for bus in self.feeder["buses"]}:
                raise ValueError("its buses are not those of feeder.json")
        with reading(self.folder / "limits.csv"):
            counts = [rows.premises.nunique() for rows in (self.weeks, self.weeks[self.weeks.verdict == "fail"])]
            ragged = len(self.weeks) % max(len(self.feeder["customers"]), 1)
            if ragged or counts != [self.summary["customers"], self.summary["customers_failing"]]:
                raise ValueError("its customers are not those of run.json")

    @cached_property
    def place(self) -> dict[tuple[str, int], int]:
        """Each bus and phase's row in `points`."""
        return {point: row for row, point in enumerate(zip(self.points.bus, self.points.phase, strict=True))}

    @cached_property
    def customer_points(self) -> dict[tuple[str, str, str], list[int]]:
        """By a customer's name, kind and bus."""
        rows: dict[tuple[str, str, str], list[int]] = {}
        for one in self.feeder["customers"]:
            own = [self.place[one["bus"], phase] for phase in ((0,) if self.balanced else one["phases"])]
            rows.setdefault((one["id"], one["kind"], one["bus"]), []).extend(own)
        return rows

    @cached_property
    def at_customer(self) -> Bools:
        """By point."""
        return np.isin(np.arange(len(self.points)), np.concatenate(list(self.customer_points.values())))

    @cached_property
    def customers(self) -> pd.DataFrame:
        """A row for each, worst first."""
        return by_premises(self.weeks, self.limits)

    @cached_property
    def outcome(self) -> dict[str, Any]:
        """The run's own, or else worked out as the run would."""
        if "outcome" in self.summary:
            return self.summary
        evidence = Evidence(self.info["measured"], self.feeder["sensors"], self.balanced, self.traits.gives_bands)
        return outcome(self.weeks, self.snapshots, self.summary["step_s"], self.limits, evidence)

    @cached_property
    def nominal_volt(self) -> float | None:
        """The customers' nominal voltage, if they all have the same."""
        levels = self.weeks.nominal_volt.unique()
        return float(levels[0]) if len(levels) == 1 else None

    @cached_property
    def between_phases(self) -> bool:
        """Whether any customer is judged on another voltage than those of its bus's phases."""
        contracts = self.weeks.drop_duplicates(WHO)
        points = [self.customer_points[who][0] for who in contracts[WHO].itertuples(index=False, name=None)]
        return not np.allclose(contracts.nominal_volt, self.points.nominal_volt.to_numpy()[points])

    def stress(self, share: Floats) -> Floats:
        """How much of the way from nominal to a limit these shares of nominal go."""
        return np.maximum((1 - share) / (1 - self.limits.low), (share - 1) / (self.limits.high - 1))

    def _feeder(self) -> dict[str, Any]:
        path = self.folder / "feeder.json"
        if not path.is_file():
            raise InputError(f"{self.folder} has no {path.name}.")
        with reading(path):
            feeder = json.loads(path.read_text(encoding="utf-8"))
            return {key: feeder[key] for key in ("head", "buses", "branches", "links", "customers", "sensors")}

    def _table(self, name: str, read: Callable[[], pd.DataFrame], rows: int | None = None) -> pd.DataFrame:
        with reading(self.folder / f"{name}.csv"):
            frame = read()
            if rows is not None and len(frame) != rows:
                raise ValueError(f"it has {len(frame):,} rows, not {rows:,}")
            numeric = [
                c for c in frame if c not in (*TEXT_COLUMNS, "phase") and not str(c).endswith(("time", "_start"))
            ]
            return frame.astype(dict.fromkeys(numeric, float))
