"""Backends by name. Each is imported only when it is used."""

from inspect import signature
from pkgutil import resolve_name
from typing import cast

from dssrecon.backends.base import Backend, BackendFactory, NativeBackend, Network
from dssrecon.core.circuit import Circuit
from dssrecon.errors import InputError, listing

ENTRY_POINT_GROUP = "dssrecon.backends"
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
    return backend_factory(name)(network, circuit)


def takes_negative_sequence(backend: Backend) -> bool:
    return "negative_pu" in signature(backend.solve).parameters


def open_native(network: Network, circuit: Circuit) -> NativeBackend:
    """The engine that owns the model."""
    return cast(NativeBackend, open_backend(network.format, network, circuit))
