"""Compile the batch solver's kernel into the wheel. With no C compiler it is pure Python, and NumPy does the work.

Run as a program, it compiles the kernel in a checkout.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path(__file__).parent / "dssrecon" / "backends" / "batch" / "kernel.c"


def compile_kernel() -> Path | None:
    library = SOURCE.with_name(f"kernel-{hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]}.so")
    draft = library.with_suffix(f".{os.getpid()}.so")
    compiler = shlex.split(os.environ.get("CC") or "cc")
    try:
        command = [*compiler, "-O3", "-ffp-contract=fast", "-shared", "-fPIC", "-o", str(draft), str(SOURCE)]
        subprocess.run(command, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return draft.replace(library)  # a process that has the old one open keeps it


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if sys.platform != "win32" and (library := compile_kernel()):
            build_data["artifacts"].append(library.relative_to(SOURCE.parents[3]).as_posix())
            build_data["pure_python"] = False
            build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")


if __name__ == "__main__":
    print(compile_kernel() or "No C compiler was found, or it failed.")
