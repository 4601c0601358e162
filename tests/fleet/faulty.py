"""The real OpenDSS backend, which goes wrong in mid-feeder as the file "fault" beside the master says.

That file is no input of the case, so a feeder stays the same feeder when a test lifts its fault.
"""

import ctypes
import faulthandler
import json
import os
import resource
import threading

from threadpoolctl import threadpool_info

from dssrecon.backends.opendss.solve.backend import OpenDssBackend
from dssrecon.runtime import thread_count


class FaultyBackend(OpenDssBackend):
    def __init__(self, network, circuit):
        super().__init__(network, circuit)
        self._folder = next(iter(network.files)).parent

    def solve(self, s_kva, source_pu):
        file = self._folder / "fault"
        fault = file.read_text() if file.exists() else ""
        threads = max(thread_count(), *(pool["num_threads"] for pool in threadpool_info()))
        with (self._folder / "visits").open("a") as visits:
            visits.write(json.dumps({"pid": os.getpid(), "threads": threads}) + "\n")
        if fault == "crash":
            faulthandler.disable()
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            ctypes.string_at(0)
        elif fault == "hang":
            threading.Event().wait(600)
        elif fault == "bug":
            raise KeyError("a slip")
        return super().solve(s_kva, source_pu)
