"""Small synthetic villages, and what is true of them."""

from dataclasses import replace

import pandas as pd

import dssrecon
from dssrecon.studies.synthetic.untidy import Untidy, write_untidy

SMALL = Untidy(homes=24, days=4, test_days=1, seed=3, metered_share=0.75)


class Village:
    def __init__(self, folder, **changes):
        self.folder, self.planted = folder, write_untidy(folder, replace(SMALL, **changes))
        self.case = dssrecon.Case.from_file(folder / "case.toml", report=False)
        self.head, self.meters = pd.read_csv(self.case.head), pd.read_parquet(self.case.sensors)
        self.contracts = pd.read_csv(self.case.contracts, dtype={"phases": str})
        self.phases = pd.read_csv(folder / "truth" / "contracts.csv", dtype=str).set_index("id").phases
        metered = self.contracts[self.contracts.meter.isin(self.meters.meter) & (self.contracts.kind == "load")]
        self.metered_buses = dict(zip(metered.bus, self.phases[metered.id], strict=True))

    def calibrate(self, out=None, **changes):
        return dssrecon.calibrate(replace(self.case, **changes), out)

    def later(self, *, meters=False, **changes):
        """A run of the next day, and its customers beside the truth."""
        tables = {
            "head": self.folder / "head_test.csv",
            "sensors": self.folder / "meters_test.parquet" if meters else None,
        }
        run = dssrecon.run(replace(self.case, backend="batch", **tables | changes))
        truth = pd.read_parquet(self.folder / "truth" / "voltages.parquet").rename(columns={"vm_volt": "true_volt"})
        found = run.customers().astype({"id": str, "phase": int, "time": truth.time.dtype})
        for table in (truth, found):
            table.loc[table.id.map(self.phases).str.len() == 1, "phase"] = 0
        return run, truth.merge(found, on=["time", "id", "phase"], how="left")

    def assert_phases(self, found):
        """Every metered home is on its true phase, and no home was moved to a wrong one."""
        loads = found.contracts().query("kind == 'load'").set_index("bus").phases
        assert loads[list(self.metered_buses)].to_dict() == self.metered_buses
        moves = found.changes().query("kind == 'phase'")
        assert list(moves.found) == [self.phases[bus.replace("home", "H")] for bus in moves.bus]


def rmse(both):
    return float(((both.vm_volt - both.true_volt) ** 2).mean(skipna=False) ** 0.5)


def coverage(both):
    return float(both.true_volt.between(both.vm_low_volt, both.vm_high_volt).mean())


def totals(head):
    return head[["time"]].assign(**{name: head.filter(like=name).sum(axis=1) for name in ("p_kw", "q_kvar")})
