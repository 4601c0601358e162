"""Where the estimate had to give way to meet the head meter."""

import numpy as np

from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.measurement import Readings
from dssrecon.methods.memory import Memory
from dssrecon.methods.refined.posterior import MeasurementModel

_NOTABLE_KW = 0.1
_NOTABLE_SHARE = 0.1
_NOTABLE_METERED_KW = 0.5


class HeadMismatch:
    """It is kept by snapshot, since one may be estimated more than once."""

    def __init__(self, model: MeasurementModel, memory: Memory) -> None:
        self._is_load = model.prior.layout.is_load
        meters = [k for k, one in enumerate(model.meters.readings) if (one.quantity, one.span) == ("p_kw", 1)]
        self._meters = Readings(model.meters.readings[k] for k in meters)
        self._of_state = model.meters.sums[meters]
        self._export_kw, self._overruled_kw = memory.by_snapshot("mismatch", np.zeros((len(model.problem.hour), 2))).T

    def add(self, rows: Ints, states: Floats) -> None:
        self._export_kw[rows] = -np.minimum(states[:, : len(self._is_load)], 0) @ self._is_load
        if self._meters:
            read_kw = self._meters.at(rows)[0]
            extra_kw = np.nansum(states @ self._of_state.T - read_kw, axis=1)
            notable_kw = _NOTABLE_METERED_KW + _NOTABLE_SHARE * np.nansum(np.abs(read_kw), axis=1)
            self._overruled_kw[rows] = np.where(np.abs(extra_kw) > notable_kw, extra_kw, 0.0)

    @property
    def peak_export_kw(self) -> float:
        """The most that was written as negative load, if that is notable."""
        return float(self._export_kw.max(initial=0.0, where=self._export_kw > _NOTABLE_KW))

    def warnings(self) -> list[str]:
        warnings = []
        if count := np.count_nonzero(self._export_kw > _NOTABLE_KW):
            warnings.append(
                f"In {count} snapshots the head, or one of its phases, exports up to {self.peak_export_kw:.1f} kW "
                "more than the contracts can give at that hour. That likely unregistered generation is written as "
                "negative load. Check the PV's phases and the time zone, and give any battery or generator a contract."
            )
        if count := np.count_nonzero(self._overruled_kw):
            extra_kw = self._overruled_kw.sum() / count
            warnings.append(
                f"In {count} snapshots the customers' power meters do not add up with the head's, which is followed. "
                f"They are given {abs(extra_kw):.1f} kW {'more' if extra_kw > 0 else 'less'} than they read, on "
                "average. Check for a customer with no contract, or for a meter's sign or unit."
            )
        return warnings
