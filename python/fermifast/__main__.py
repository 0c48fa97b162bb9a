"""The `fermifast` program, and `python -m fermifast`."""

import errno
import gc
import os
import sys

from .cli import BAD_INPUT, main
from .errors import OUT_OF_MEMORY

# What Python says when there is no room for a library or for a thread's stack.
_NO_ROOM = ("failed to map segment", "Cannot allocate memory", "can't start new thread")


def run() -> None:
    """Run the command line in a process of its own, and exit."""
    # Importing astropy makes many objects and no garbage. Searching them for cycles, as they load and
    # again at exit, would add a tenth to a short run.
    gc.set_threshold(50_000)
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            # OpenBLAS reserves some 100 MB for each core as it loads, and hangs or exits if it cannot.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        status = main()
    except (ImportError, OSError, RuntimeError) as error:
        if getattr(error, "errno", None) != errno.ENOMEM and not any(text in str(error) for text in _NO_ROOM):
            raise
        print(f"fermifast: error: {OUT_OF_MEMORY}", file=sys.stderr)
        status = BAD_INPUT
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
