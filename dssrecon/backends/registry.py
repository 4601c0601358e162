"""Backends by name. Each is imported only when it is used."""

from pkgutil import resolve_name
from typing import cast

from dssrecon.backends.base import Backend, BackendFactory, NativeBackend, Network
from dssrecon.backends.rebuilt import Rebuilt, takes
from dssrecon.core.circuit import Circuit
from dssrecon.errors import InputError, listing

ENTRY_POINT_GROUP = "dssrecon.backends"
_MOST_OPEN = 12
BUILT_IN = {
    "opendss": "dssrecon.backends.opendss.solve.backend:OpenDssBackend",
    "pandapower": "dssrecon.backends.pandapower.solve.backend:PandapowerBackend",
    "batch": "dssrecon.backends.batch.backend:BatchBackend",
}


def backend_factory(name: str) -> BackendFactory:
    if name in BUILT_IN:
        return cast(BackendFactory, resolve_name(BUILT_IN[name]))
    from importlib.metadata import entry_points

    plugins = entry_points(group=ENTRY_POINT_GROUP)
    if name not in plugins.names:
        raise InputError(f'--backend must be one of {listing(["auto", *BUILT_IN, *plugins.names])}, not "{name}".')
    return cast(BackendFactory, plugins[name].load())


def open_backend(name: str, network: Network, circuit: Circuit) -> Backend:
    factory = backend_factory(name)
    backend = factory(network, circuit)
    if not circuit.controls or (takes(backend, "steps") and getattr(backend, "moves_controls", True)):
        return backend
    # Another package's solver may have only one engine.
    rebuilt = Rebuilt(backend, factory, network, circuit, _MOST_OPEN if name in BUILT_IN else 1)
    if name not in BUILT_IN:
        rebuilt.warnings += (
            f"The {name} backend takes no steps of the controls, so it is built anew for each set of their positions. "
            "That is slow, and right only if it reads the network's model. Use --backend auto to compare.",
        )
    return rebuilt


def open_native(network: Network, circuit: Circuit) -> NativeBackend:
    """The engine that owns the model."""
    return cast(NativeBackend, open_backend(network.format, network, circuit))
