"""Put the reconstruction on a circuit that the caller has open in OpenDSSDirect.py."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dssrecon.backends.opendss.engine.pool import Engine, library
from dssrecon.backends.opendss.plugin.attachment import Attachment, augment
from dssrecon.backends.opendss.plugin.live_circuit import restored_afterwards
from dssrecon.core.case import CaseLike
from dssrecon.pipeline import open_case


@contextmanager
def attach(case: CaseLike, engine: Engine | None = None, *, progress: bool = False) -> Iterator[Attachment]:
    """Replace the injections of an open circuit with the reconstruction, for the length of a `with` block.

    `engine` is an OpenDSSDirect.py context, and by default the global one. This changes the caller's circuit;
    on leaving, its loads, source, settings and voltages are back. Raises `InputError` if the inputs cannot be
    used, or if the open circuit is not the case's network.
    """
    engine = library() if engine is None else engine
    with ExitStack() as stack:
        with open_case(case) as pipeline:
            problem, schedule = pipeline.problem, pipeline.schedule(progress=progress)
            stepper = augment(
                engine, pipeline.network, problem, schedule, stack.enter_context(restored_afterwards(engine))
            )
        attachment = Attachment(engine, stepper, problem.head.timeline, schedule)
        try:
            yield attachment
        finally:
            attachment._stepper = None
