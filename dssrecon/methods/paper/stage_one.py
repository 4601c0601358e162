"""Stage 1: load and PV priors from the head meter and the contracts.

The equations are those of Fernandes and Santos Silva, "Circuit-Embedded Feeder-State Reconstruction for
Low-Voltage Distribution Networks under Extreme Measurement Sparsity". They are linear in capacity, so they
are applied to each contract; summed by bus they are the paper's. A Q of NaN means that none was measured.
"""

from dataclasses import dataclass

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.core.customer import tan_phi
from dssrecon.core.parameters import PriorParameters

_NEGLIGIBLE_KVAR = 1e-9


@dataclass(frozen=True)
class Priors:
    """Snapshots x contracts, all positive in their own direction. PV runs at unity power factor."""

    load_kw: Floats
    load_kvar: Floats
    pv_kw: Floats


def weights(profiled_kw: Floats) -> Floats:
    """Each contract's share, w = C pi / sum(C pi). All are zero where the sum is."""
    return _divide(profiled_kw, profiled_kw.sum(axis=1, keepdims=True))


def load_from_reactive_power(q_kvar: Floats, p_kw: Floats, mean_tan_phi: Floats, tan_phi_min: float) -> Floats:
    """Total load implied by the head's reactive power, Q / tan(phi), in kW.

    It is the net import instead where Q is not inductive, or the loads draw next to none.
    """
    informative = (q_kvar > 0) & (mean_tan_phi >= tan_phi_min)
    return np.where(informative, _divide(q_kvar, mean_tan_phi), np.maximum(p_kw, 0.0))


def total_pv(load_kw: Floats, p_kw: Floats, envelope_kw: Floats, loss_factor: float) -> Floats:
    """The PV that balances the load and its losses against the meter, within the envelope, in kW."""
    return np.clip((1 + loss_factor) * load_kw - p_kw, 0.0, envelope_kw)


def load_from_active_power(p_kw: Floats, pv_kw: Floats, loss_factor: float) -> Floats:
    """Total load implied by the head's active power and the PV, in kW."""
    return np.maximum(p_kw + pv_kw, 0.0) / (1 + loss_factor)


def reactive_loads(q_kvar: Floats, natural_kvar: Floats, shares: Floats, low: float, high: float) -> Floats:
    """Each load's Q in kvar.

    Where the head's Q is inductive, it is the load's own, `natural_kvar`, scaled toward the meter by a
    factor between `low` and `high`. Otherwise, or with nothing to scale, it is its share of the meter's.
    """
    q_kvar = q_kvar[:, None]
    total_kvar = natural_kvar.sum(axis=1, keepdims=True)
    scaled_kvar = np.clip(_divide(q_kvar, total_kvar), low, high) * natural_kvar
    shared_kvar = np.where(np.abs(q_kvar) > _NEGLIGIBLE_KVAR, shares * q_kvar, 0.0)
    measured_kvar = np.where((q_kvar > 0) & (total_kvar > _NEGLIGIBLE_KVAR), scaled_kvar, shared_kvar)
    return np.where(np.isnan(q_kvar), natural_kvar, measured_kvar)


def stage_one(
    p_kw: Floats,
    q_kvar: Floats,
    *,
    load_profiled_kw: Floats,
    pv_profiled_kw: Floats,
    load_capacity_kw: float,
    power_factor: Floats,
    parameters: PriorParameters,
) -> Priors:
    """The profiled powers are capacity times normalised profile, as snapshots x contracts."""
    eta, rho = parameters.loss_factor, parameters.q_weight
    cap_kw = parameters.load_cap * load_capacity_kw
    shares, ratios = weights(load_profiled_kw), tan_phi(power_factor)

    by_q_kw = np.minimum(load_from_reactive_power(q_kvar, p_kw, shares @ ratios, parameters.tan_phi_min), cap_kw)
    pv_kw = total_pv(by_q_kw, p_kw, parameters.pv_envelope * pv_profiled_kw.sum(axis=1), eta)
    total_kw = np.minimum(rho * by_q_kw + (1 - rho) * load_from_active_power(p_kw, pv_kw, eta), cap_kw)

    load_kw = shares * total_kw[:, None]
    load_kvar = reactive_loads(q_kvar, load_kw * ratios, shares, parameters.q_scale_min, parameters.q_scale_max)
    return Priors(load_kw, load_kvar, weights(pv_profiled_kw) * pv_kw[:, None])


def _divide(above: Floats, below: Floats | np.float64) -> Floats:
    """Zero where the denominator is."""
    return np.where(below != 0, above, 0.0) / np.where(below != 0, below, 1.0)
