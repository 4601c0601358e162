"""EPRI's own engine, in a process of its own: JOBS.json RESULT.json. A job is a list of commands."""

import json
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    from py_dss_interface import DSS

    jobs, result = (Path(name).absolute() for name in sys.argv[1:])
    engine, found = DSS(), {}
    engine.dssinterface.allow_forms = 0
    for name, commands in json.loads(jobs.read_text()).items():
        for command in ("Clear", *commands):
            engine.text(command)
        assert engine.solution.converged, name
        found[name] = dict(zip(engine.circuit.nodes_names, engine.circuit.buses_vmag, strict=True))
    result.write_text(json.dumps(found))
    os._exit(0)
