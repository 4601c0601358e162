"""pandapower's allocation-factor WLS, with one cluster for the loads and one for the PV.

It is balanced, so it runs on the balanced equivalent and is given the total power and the mean voltage.
"""

import numpy as np
import pandapower as pp
from pandapower.estimation import estimate

from dssrecon.backends.pandapower.model.tables import quiet
from dssrecon.backends.pandapower.solve.direct import PlainPandapower
from dssrecon.core.arrays import Floats, Ints
from dssrecon.core.circuit import Port
from dssrecon.core.customer import tan_phi
from dssrecon.core.feeder import Connection
from dssrecon.methods.refined.habits import load_shares
from dssrecon.pipeline import Pipeline

# It expects each cluster to run at about this share of its rating.
_USUAL_FACTOR = 0.4
_POWER_SD_MW = 2e-4
_VOLTAGE_SD_PU = 1e-3


def af_wls(pipeline: Pipeline, rows: Ints) -> Floats:
    """Volts as snapshots x points, NaN outside `rows` and where it does not converge."""
    problem = pipeline.problem
    head, feeder = problem.head, problem.feeder
    flow = PlainPandapower(pipeline.network, [Port(c.bus, "load", Connection(0)) for c in problem.loads.customers])
    night = np.isin(problem.hour, (0, 1, 2, 3, 22, 23))
    ratio = np.nansum(problem.q_kvar[night]) / np.nansum(head.p_kw[night]) or tan_phi(problem.loads.power_factor)[0]
    usual_kva = load_shares(problem) * np.nanmean(np.abs(head.p_kw)) * (1 + 1j * ratio)
    net = flow.net
    flow(usual_kva, problem.source_pu)  # its starting point
    net.sn_mva = 1.0  # it raises every standard deviation to 1e-5 of this
    net.load = net.load.iloc[-len(usual_kva) :].assign(
        p_mw=usual_kva.real / _USUAL_FACTOR / 1e3, q_mvar=usual_kva.imag / _USUAL_FACTOR / 1e3, type="load"
    )
    net.sgen = net.sgen.iloc[:0]
    for customer in problem.pv.customers:
        pp.create_sgen(net, flow.bus[customer.bus], customer.capacity_kw / 1e3, type="pv")

    (meter,), head_bus = flow.meter, flow.bus[feeder.head.bus]
    for kind in ("p", "q"):
        pp.create_measurement(net, kind, meter.table, 0.0, _POWER_SD_MW, meter.element, meter.side)
    pp.create_measurement(net, "v", "bus", 1.0, _VOLTAGE_SD_PU, head_bus)
    base_volt = net.bus.vn_kv * 1e3 / 3**0.5
    buses = [flow.bus[bus] for bus, _ in problem.points]
    vm_volt = np.full((len(head.timeline), len(buses)), np.nan)
    for row in rows if head.phase_vm_volt is not None else ():
        s_mva = flow.sign * np.array([head.p_kw[row], problem.q_kvar[row]]) / 1e3
        net.measurement["value"] = [*s_mva, np.mean(np.asarray(head.phase_vm_volt)[row]) / base_volt[head_bus]]
        with quiet(), np.errstate(all="ignore"):
            if estimate(net, algorithm="af-wls", init="results")["success"]:
                vm_volt[row] = (net.res_bus_est.vm_pu * base_volt)[buses]
    return vm_volt
