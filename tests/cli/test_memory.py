"""A process that runs out of memory says so in one line."""

import subprocess
import sys

import pytest

from fermifast.errors import OUT_OF_MEMORY

PROGRAM = """
import re, resource, threading
import numpy as np
from fermifast import __main__, _core, cli
from fermifast.sky.region import ALL_SKY

def work(*_, **__):
    grid = _core.Grid(4, ALL_SKY, ALL_SKY, 0.0)
    pixels = np.resize(grid.pixels(), 20_000_000)
    grid.positions(pixels[:9], 1)
    used = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) << 10
    resource.setrlimit(resource.RLIMIT_AS, (used + (20 << 20), resource.RLIM_INFINITY))
    threading.stack_size(100 << 20)
    {}

cli._fermifast.main = work
__main__.run()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the address space")
@pytest.mark.parametrize(
    "call", ["grid.positions(pixels, 1)", "np.ones(10**8)", "threading.Thread().start()"]
)
def test_a_failed_allocation_gives_the_message(call):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM.format(call)], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (2, f"fermifast: error: {OUT_OF_MEMORY}\n")
