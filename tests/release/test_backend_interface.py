"""A backend that another package wrote for the release still works."""

import sys
from importlib import import_module
from pkgutil import resolve_name

import numpy as np
import opendssdirect
import pytest

import dssrecon
from dssrecon.errors import InputError, UnsupportedError
from tests.release.released import CASE, HERE, SAMPLES, assert_takes, missing, stored
from tests.support import cli

BACKEND = stored("backend")
BUSES = ["Grid", "Busbar", "Oak", "007", "Shop"]


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    info = site / "my_package-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: my_package\nVersion: 1\n")
    entries = [f"{name.lower()} = my_package:{name}" for name in ("Counting", "Rebuilding", "Refusing")]
    (info / "entry_points.txt").write_text("\n".join(["[dssrecon.backends]", *entries]))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        patch.syspath_prepend(HERE / "plugin")
        yield import_module("my_package")
    del sys.modules["my_package"]


@pytest.fixture(scope="module")
def run(plugin):
    return dssrecon.run(dssrecon.Case.from_file(CASE, method="paper", backend="rebuilding"))


@pytest.fixture(scope="module")
def backend(plugin, run):
    return plugin.Rebuilding.last


def test_the_names():
    assert {module: missing(import_module(module), names) for module, names in BACKEND["names"].items()} == {
        module: [] for module in BACKEND["names"]
    }
    assert InputError is dssrecon.InputError
    assert issubclass(UnsupportedError, InputError)
    assert issubclass(InputError, ValueError)


@pytest.mark.parametrize("name", BACKEND["parameters"])
def test_the_parameters(name):
    assert_takes(resolve_name(name), BACKEND["parameters"][name])


@pytest.mark.parametrize("method", ["paper", "refined"])
def test_the_manuals_example(plugin, method, tmp_path):
    result = cli("run", CASE, "--method", method, "--backend", "counting", "--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert "23 snapshots" in result.stdout.splitlines()
    found = dssrecon.Run(tmp_path)
    assert (found.info["backend"], found.summary["solved"]) == ("counting", 23)


def test_a_solution_of_the_backends_own(run, backend):
    assert backend.closed
    assert "Rebuilt by hand." in run.warnings
    assert list(run.snapshots().status[:2]) == ["did not converge", "ok"]
    released = dssrecon.Run(SAMPLES / "paper")
    for table, column in (("voltages", "vm_volt"), ("branches", "p_kw"), ("branches", "i_amp")):
        old, new = getattr(released, table)(), getattr(run, table)()
        np.testing.assert_allclose(new[column], old[column].where(old.time > old.time[0]), atol=1e-3)


def test_a_backend_may_refuse(plugin, tmp_path):
    result = cli("run", CASE, "--backend", "refusing", "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert "This solver has no transformers." in result.stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("expression", BACKEND["attributes"])
def test_what_a_backend_may_read(backend, expression):
    names = {"network": backend.network, "circuit": backend.circuit, "solution": backend.found, "flows": backend.flows}
    assert missing(eval(expression, names), BACKEND["attributes"][expression]) == []


def test_the_ports_and_their_powers(backend):
    circuit = backend.circuit
    assert {(bus, kind, *connection) for bus, kind, connection in circuit.ports} == {
        *(("Shop", "load", phase, 0) for phase in (1, 2, 3)),
        *(("007", "load", phase, 0) for phase in (2, 3)),
        ("Oak", "load", 1, 0),
        ("007", "pv", 3, 0),
    }
    assert list(circuit.is_load) == [port.kind == "load" for port in circuit.ports]
    assert (circuit.balanced, len(circuit.coupler_ohm)) == (False, 7)
    assert circuit.boundary_ohm == pytest.approx(0.005 * 0.15 * 0.32 + 1e-5j)
    assert backend.s_kva.shape == (23, 7)
    assert backend.s_kva.real[:, circuit.is_load].min() > 0 > backend.s_kva.real[:, ~circuit.is_load].min()
    np.testing.assert_allclose(backend.found.port_kva, backend.s_kva, atol=1e-4)
    np.testing.assert_allclose(backend.source_pu, np.full(23, 1.02))


def test_the_feeder(backend):
    feeder = backend.network.feeder
    assert feeder.points(balanced=False) == [(bus, phase) for bus in BUSES for phase in (1, 2, 3)]
    assert feeder.points(balanced=True) == [(bus, 0) for bus in BUSES]
    assert (feeder.source_bus, feeder.head.bus, feeder.head.branches) == ("Grid", "Busbar", ("Transformer.T1",))
    oak, tail = feeder.bus["Oak"], next(one for one in feeder.branches if one.name == "Line.Tail")
    assert (oak.base_volt, oak.x, oak.y) == pytest.approx((400 / 3**0.5, 160, 0))
    assert (tail.kind, tail.buses, tail.rated_amp) == ("line", ("Oak", "007"), (200, 200))
    assert (tail.r_ohm, tail.x_ohm, tail.length_km) == pytest.approx((0.064, 0.016, 0.2))
    assert sorted(one.capacity_kw for one in feeder.injections) == [5, 6, 7, 8, 20]


@pytest.mark.parametrize("balanced", [False, True])
def test_the_model_for_opendss(backend, balanced):
    model = backend.network.for_opendss(balanced=balanced)
    engine = opendssdirect.NewContext()
    for command in model.native.commands:
        engine.Text.Command(command.text)
    assert {model.buses[bus] for bus in BUSES} <= set(engine.Circuit.AllBusNames())
    assert model.branches["Line.Tail"][0] in map(str.lower, engine.Circuit.AllElementNames())


@pytest.mark.parametrize("balanced", [False, True])
def test_the_model_for_pandapower(backend, balanced):
    model = backend.network.for_pandapower(balanced=balanced)
    table, index = model.branches["Line.Tail"][0].split(".")
    line = model.native[table].loc[int(index)]
    assert (str(line.from_bus), str(line.to_bus)) == (model.buses["Oak"], model.buses["007"])
    assert line.r_ohm_per_km * line.length_km == pytest.approx(0.064)
