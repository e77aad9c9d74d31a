# cython: boundscheck=False, wraparound=False
"""Bindings to the C kernels: check every size, release the GIL, call C."""

from libc.math cimport isfinite
from libc.stdint cimport int16_t, int32_t, int64_t, uint16_t
from libc.stdlib cimport free, malloc

import os


cdef extern from "emitomo.h" nogil:
    ctypedef enum emt_kernel:
        pass

    enum:
        EMT_PADDING

    ctypedef struct emt_volume:
        const float *values
        int32_t shape[3]

    int emt_kernel_available(emt_kernel)
    void emt_unpin_caller()
    void emt_dismiss_team()


emt_unpin_caller()  # before NumPy loads its BLAS, which counts the cores
os.register_at_fork(before=lambda: emt_dismiss_team())

import numpy as np

KERNELS = ("portable", "avx2", "avx512")  # in the order of emt_kernel
MAX_THREADS = 1024
PADDING = EMT_PADDING


def available_kernels():
    return [name for code, name in enumerate(KERNELS) if emt_kernel_available(<emt_kernel><int>code)]


cdef require(bint condition, str message):
    if not condition:
        raise ValueError(message)


cdef int checked_threads(int threads) except -1:
    require(1 <= threads <= MAX_THREADS, f"threads must be from 1 to {MAX_THREADS}")
    return threads


cdef emt_kernel checked_kernel(str name) except *:
    require(name in available_kernels(), f"the {name} kernel is not available")
    return <emt_kernel><int>KERNELS.index(name)


cdef emt_volume checked_volume(const float[::1] padded, shape, int least_side) except *:
    """A volume, given as a flat array with PADDING more elements at its end."""
    cdef emt_volume volume
    nx, ny, nz = (int(side) for side in shape)
    require(min(nx, ny, nz) >= least_side, f"a volume must be at least {least_side} a side")
    require(padded is not None and padded.shape[0] == nx * ny * nz + EMT_PADDING,
            "a padded array does not have the size of its volume")
    volume.values = &padded[0]
    volume.shape[:] = [nx, ny, nz]
    return volume


cdef class Scratch:
    """Memory that is kept between calls. Python threads that share a kernel each get their own."""

    cdef list spare

    def __cinit__(self):
        self.spare = []

    cdef float[::1] borrow(self, size_t floats):
        """It is aligned to 64 bytes."""
        try:
            memory = self.spare.pop()
            if len(memory) >= floats:
                return memory
        except IndexError:
            pass
        memory = np.zeros(floats + 16, np.float32)
        return memory[-memory.ctypes.data % 64 // 4:]

    cdef give_back(self, float[::1] memory):
        self.spare.append(memory)


include "voxel_driven.pxi"
include "sheets.pxi"
include "rays.pxi"
include "pet.pxi"
include "em.pxi"
include "priors.pxi"
include "scatter.pxi"
include "clusters.pxi"
