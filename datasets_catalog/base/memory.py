"""Keep the C allocator from handing each large tensor back to the kernel."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """Make glibc keep large freed blocks. Call it only in a process that is tacet's own.

    glibc maps large blocks anew each time, and a step on a CPU then spends up to a third of its
    time in page faults.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)
