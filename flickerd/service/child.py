"""How a child process starts: `python -m flickerd.service.child ROLE [CARD] PARENT FD`.

It is a fresh interpreter, because the driver is not fork-safe, and it imports only its own role.
Its job is the first message on the pipe FD.
"""

import ctypes
import importlib
import os
import signal
import sys
import traceback

from flickerd.service.ipc.pipe import MessagePipe, PeerGone

_PR_SET_PDEATHSIG = 1
_MODULE_OF_ROLE = {
    "acquisition": "flickerd.service.acquisition.main",
    "worker": "flickerd.service.worker",
}


def main() -> None:
    role, parent, descriptor = sys.argv[1], int(sys.argv[-2]), int(sys.argv[-1])
    # SIGKILL, since only that ends a process that is frozen or stuck in the driver.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if os.getppid() != parent:
        return
    from flickerd.service.ipc.messages import Crashed

    supervisor = MessagePipe(descriptor)
    status = 1
    try:
        module = importlib.import_module(_MODULE_OF_ROLE[role])
        job = None
        while job is None:
            job = supervisor.wait_to_receive(None)
        module.run(job, supervisor)
        status = 0
    except PeerGone:
        pass
    except Exception:
        supervisor.send(Crashed(traceback.format_exc()))
    finally:
        # The threads of a hung driver or disk would hold up a normal exit.
        os._exit(status)


if __name__ == "__main__":
    main()
