"""On a changed feeder, each inverter answers its new voltage. Power that is given is positive here."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.inverters import Inverter
from dssrecon.core.watch import Watch
from dssrecon.methods.base import Estimate
from dssrecon.methods.refined.curves import RUNNING_SHARE, Curves, settle_curves
from dssrecon.pipeline import Pipeline
from dssrecon.studies.headroom.period import settled, taken


def has_curve(inverter: Inverter | None) -> bool:
    return bool(inverter and (inverter.volt_var or inverter.volt_watt))


class _Side:
    """The inverters of the feeder before the change, or after it."""

    def __init__(self, pipeline: Pipeline, inverters: Sequence[Inverter | None]) -> None:
        self.problem, self._batch = pipeline.problem, pipeline.batch
        self.curves = curves = Curves(self.problem, inverters)
        contracts, linear = self.problem.pv.customers, self._batch.linear
        watch = Watch(self.problem.feeder, contracts, self.problem.case, balanced=self.problem.circuit.balanced)
        self._reader = linear.reader(watch.across @ linear.model.readout.points)
        mean = sparse.lil_array((len(curves.places), len(watch.connections)))
        for column, k in enumerate(curves.places):
            mean[column, watch.of_contract[k]] = 1 / (len(watch.of_contract[k]) * curves.unit_volt[column])
        self._to_pu = mean.tocsr()

    def v_pu(self, estimate: Estimate, extra_kva: Complexes | float = 0.0) -> Floats:
        state = self._batch.linear.state(settled(self._batch, estimate, extra_kva))
        return np.asarray(self._to_pu @ np.abs(self._reader @ state)).T

    def available_kw(self, estimate: Estimate) -> Floats:
        """Snapshots x `Problem.pv`."""
        given_kw = -estimate.contract_kw[:, len(self.problem.loads.customers) :]
        return given_kw if estimate.curtailed_kw is None else given_kw + estimate.curtailed_kw

    def gap_kva(self, estimate: Estimate) -> Callable[[Floats], Complexes]:
        """From their voltages to what their settings add to the available power, as snapshots x `Problem.pv`."""
        available_kw, places = self.available_kw(estimate), self.curves.places
        var_share = np.zeros_like(available_kw) if estimate.var_share is None else estimate.var_share

        def gap_kva(v_pu: Floats) -> Complexes:
            found = np.zeros(available_kw.shape, complex)
            own_kw = available_kw[:, places]
            found[:, places] = self.curves.on_curves_kva(v_pu, own_kw, var_share[:, places]) - own_kw
            return found

        return gap_kva


class InverterResponse:
    """Each moves from what it gave by as much as its curves do, so one that was metered off its curve stays so."""

    def __init__(
        self,
        before: tuple[Pipeline, Sequence[Inverter | None]],
        after: tuple[Pipeline, Sequence[Inverter | None]],
        places: Ints,
    ) -> None:
        """`places` are those that the generation contracts have in `Problem.pv` afterward."""
        self._before = _Side(*before) if any(before[1]) else None
        self._after, self._places = _Side(*after), places
        self._is_new = np.array([bool(one) for one in after[1]])
        self._is_new[places] = [after[1][k] != old for k, old in zip(places, before[1], strict=True)]
        self.unsettled: set[int] = set()  # snapshots

    def answered(self, rows: Ints, was: Estimate, now: Estimate) -> Estimate:
        """`now` is `was` on the changed feeder, with every inverter still as it was."""
        after, pv, loads = self._after, self._after.problem.pv, len(self._after.problem.loads.customers)
        available_kw, given_kw = after.available_kw(now), -now.contract_kw[:, loads:]
        awake = available_kw > RUNNING_SHARE * pv.capacity_kw
        var_share = np.where(self._is_new, awake, 0.0 if now.var_share is None else now.var_share)
        now = replace(now, var_share=var_share, inverters=after.curves.by_contract)
        more_kva, old_kva = np.zeros((2, *available_kw.shape), complex)
        if self._before:
            old_kva[:, self._places] = self._before.gap_kva(was)(self._before.v_pu(was))
        gap_kva = after.gap_kva(now)

        def solved_pu(going: Ints, v_pu: Floats) -> Floats:
            step_kva = gap_kva(v_pu) - old_kva
            more_kw = step_kva.real.clip(-np.maximum(given_kw, 0), available_kw - given_kw)
            more_kva[going] = (more_kw + 1j * step_kva.imag)[going]
            return after.v_pu(taken(now, going), -more_kva[going] @ pv.to_ports)

        self.unsettled.update(rows[settle_curves(solved_pu, np.nan_to_num(after.v_pu(now), nan=1.0))].tolist())
        contract_kw = now.contract_kw.copy()
        contract_kw[:, loads:] -= more_kva.real
        plant_kva = {kind: own - (more_kva * pv.of_kind(kind)) @ pv.to_ports for kind, own in now.plant_kva.items()}
        return replace(
            now,
            s_kva=now.s_kva - more_kva @ pv.to_ports,
            contract_kw=contract_kw,
            plant_kva=plant_kva,
            curtailed_kw=available_kw - given_kw - more_kva.real,
        )
