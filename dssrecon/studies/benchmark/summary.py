"""A study's figures, as benchmark.json holds them. One that no converged snapshot supports is None."""

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats
from dssrecon.studies.benchmark.estimators import Reconstruction
from dssrecon.studies.benchmark.study import OWN_METHODS, Scenario, Study
from dssrecon.studies.synthetic.demand import WEEK

LOW_PU = 0.90


class Scorer:
    """Voltage errors are pooled over all snapshots, and all buses and phases that the head feeds."""

    def __init__(self, study: Study) -> None:
        self.study = study
        feeder = study.site.network.feeder
        self.points = feeder.points(balanced=study.site.balanced)
        self.fed = np.array([feeder.bus[bus].fed for bus, _ in self.points])
        self._week = study.weeks[study.base]
        self._head_kva = self._week.state.head_kva[study.rows]

    def true_pu(self, scenario: Scenario | None = None) -> Floats:
        """Snapshots x all points."""
        return self.study.weeks[scenario or self.study.base].state.vm_pu[self.study.rows]

    @cached_property
    def snapshots(self) -> pd.DataFrame:
        """The base scenario, a row for each snapshot."""
        study, true_pu = self.study, self.true_pu()[:, self.fed]
        columns = {
            "time": WEEK[study.rows],
            "true_p_kw": self._head_kva.real,
            "true_q_kvar": self._head_kva.imag,
            "true_pv_kw": self._week.pv_kw[study.rows],
            "true_vmin_pu": true_pu.min(axis=1),
        }
        for name in OWN_METHODS:
            residual_kva = study.own[study.base, name].head_kva - self._head_kva
            columns |= {f"{name}_p_residual_kw": residual_kva.real, f"{name}_q_residual_kvar": residual_kva.imag}
        for name, vm_pu in study.vm_pu.items():
            columns[f"{name}_vmin_pu"] = vm_pu[:, self.fed].min(axis=1)
            columns[f"{name}_rmse_pu"] = np.sqrt(((vm_pu[:, self.fed] - true_pu) ** 2).mean(axis=1))
        return pd.DataFrame(columns)

    def summary(self) -> dict[str, Any]:
        study, base = self.study, self.study.base
        circuit = study.own[base, "circuit"]
        load_kw, pv_kw = self._week.load_kw[study.rows], self._week.pv_kw[study.rows]
        return {
            "seed": base.seed,
            "snapshots": len(study.rows),
            "points": int(self.fed.sum()),
            "model": "balanced" if study.site.balanced else "three-phase",
            "backend": circuit.backend,
            "truth": self._lowest(self.true_pu())
            | {
                "mean_head_kw": float(self._head_kva.real.mean()),
                "loss_factor": float((self._head_kva.real - load_kw + pv_kw).sum() / load_kw.sum()),
            },
            "methods": {name: self._method(vm_pu) for name, vm_pu in study.vm_pu.items()},
            "head_residual": {name: self._residual(study.own[base, name]) for name in OWN_METHODS},
            "couplers": {
                "mean_transfer_kw": _of(np.mean, circuit.transfer_kw),
                "max_transfer_kw": _of(np.max, circuit.transfer_kw),
                "mean_deviation_kw": _of(np.mean, circuit.deviation_kw),
                "mean_deviation_share": _of(np.mean, circuit.deviation_kw / np.maximum(circuit.transfer_kw, 1e-9)),
            },
            "circuit_vs_direct": self._errors(circuit.vm_pu, study.vm_pu["direct"]),
            "error_budget": {name: self._errors(vm_pu, self.true_pu()) for name, vm_pu in study.budget.items()},
            "sensitivity": [
                {"parameter": name, "value": value, **self._varied(found)}
                for (name, value), found in study.varied.items()
            ],
            "robustness": [
                asdict(one)
                | {name: self._errors(study.own[one, name].vm_pu, self.true_pu(one)) for name in OWN_METHODS}
                for one in study.weeks
            ],
        }

    def _errors(self, vm_pu: Floats, reference_pu: Floats) -> dict[str, Any]:
        error = np.abs(vm_pu - reference_pu)[:, self.fed]
        return {
            "rmse_pu": _of(_rms, error),
            "mae_pu": _of(np.mean, error),
            "max_pu": _of(np.max, error),
            "converged": int(np.isfinite(error).all(axis=1).sum()),
        }

    def _lowest(self, vm_pu: Floats) -> dict[str, Any]:
        vmin_pu = vm_pu[:, self.fed].min(axis=1)
        return {
            "mean_vmin_pu": _of(np.mean, vmin_pu),
            "min_vmin_pu": _of(np.min, vmin_pu),
            "snapshots_under_0_90": int((vmin_pu < LOW_PU).sum()) if np.isfinite(vmin_pu).any() else None,
        }

    def _method(self, vm_pu: Floats) -> dict[str, Any]:
        true_pu = self.true_pu()
        error, sunny = (vm_pu - true_pu)[:, self.fed], self._week.pv_kw[self.study.rows] > 0
        split = {"rmse_with_pv_pu": _of(_rms, error[sunny]), "rmse_without_pv_pu": _of(_rms, error[~sunny])}
        return self._errors(vm_pu, true_pu) | {"bias_pu": _of(np.mean, error)} | split | self._lowest(vm_pu)

    def _residual(self, found: Reconstruction) -> dict[str, Any]:
        residual_kva = found.head_kva - self._head_kva
        return {
            "mean_p_kw": _of(np.mean, residual_kva.real),
            "max_abs_p_kw": _of(np.max, np.abs(residual_kva.real)),
            "mean_p_percent": _of(np.mean, 100 * residual_kva.real / self._head_kva.real.mean()),
            "positive_p_share": _of(lambda values: np.mean(values > 0), residual_kva.real),
            "mean_q_kvar": _of(np.mean, residual_kva.imag),
            "max_abs_q_kvar": _of(np.max, np.abs(residual_kva.imag)),
        }

    def _varied(self, found: Reconstruction) -> dict[str, Any]:
        return self._errors(found.vm_pu, self.true_pu()) | {
            "mean_p_residual_kw": self._residual(found)["mean_p_kw"],
            "max_from_direct_pu": self._errors(found.vm_pu, self.study.vm_pu["direct"])["max_pu"],
        }


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _of(statistic: Callable[[Floats], Any], values: Floats) -> float | None:
    finite = values[np.isfinite(values)]
    return float(statistic(finite)) if finite.size else None
