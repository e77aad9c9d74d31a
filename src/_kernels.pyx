# cython: boundscheck=False, wraparound=False
"""Bindings to the C kernels: check every size, release the GIL, call C."""

from libc.math cimport isfinite
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc

import numpy as np


cdef extern from "emitomo.h" nogil:
    ctypedef enum emt_kernel:
        pass

    enum:
        EMT_MAX_SPLIT
        EMT_MAX_PIXELS
        EMT_MAX_BATCH

    ctypedef struct emt_exposure:
        double column[4]
        double row[4]
        double depth[4]
        double split_depth[3]
        double near_depth
        int32_t columns[2]
        int32_t rows[2]
        int32_t response
        int32_t projection

    ctypedef struct emt_pinhole:
        int32_t nx, ny, nz, rows, columns
        const int32_t *support
        const float *responses
        emt_kernel kernel
        int threads

    int emt_kernel_available(emt_kernel)
    size_t emt_pinhole_scratch(const emt_pinhole *, int)
    void emt_pinhole_forward(const emt_pinhole *, const emt_exposure *, int, const float *,
                             float *, float *)
    void emt_pinhole_back(const emt_pinhole *, const emt_exposure *, int, const float *, float *,
                          int, int, int, float *)
    void emt_em_ratio(float *, const float *, const float *, const int64_t *, size_t, size_t,
                      float, int)
    void emt_sum(float *, const float **, size_t, size_t, int)
    void emt_em_update(float *, const float *, const float *, size_t, int)


KERNELS = ("portable", "avx2", "avx512")  # in the order of emt_kernel
MAX_SPLIT = EMT_MAX_SPLIT
MAX_PIXELS = EMT_MAX_PIXELS
MAX_BATCH = EMT_MAX_BATCH
MAX_THREADS = 1024
EXPOSURE = np.dtype(
    [
        ("column", "f8", (4,)),
        ("row", "f8", (4,)),
        ("depth", "f8", (4,)),
        ("split_depth", "f8", (3,)),
        ("near_depth", "f8"),
        ("columns", "i4", (2,)),
        ("rows", "i4", (2,)),
        ("response", "i4"),
        ("projection", "i4"),
    ],
    align=True,
)


def available_kernels():
    return [name for code, name in enumerate(KERNELS) if emt_kernel_available(<emt_kernel><int>code)]


cdef require(bint condition, str message):
    if not condition:
        raise ValueError(message)


cdef require_threads(int threads):
    require(1 <= threads <= MAX_THREADS, f"threads must be from 1 to {MAX_THREADS}")


cdef class PinholeKernel:
    """The pinhole projector for one support and one set of responses."""

    cdef emt_pinhole model
    cdef const int32_t[:, :, ::1] support
    cdef const float[:, :, ::1] responses
    cdef list spare_scratch

    def __cinit__(self, const int32_t[:, :, ::1] support not None, int nz,
                  const float[:, :, ::1] responses not None, str kernel, int threads):
        require(kernel in available_kernels(), f"the {kernel} kernel is not available")
        require_threads(threads)
        require(support.size > 0 and support.shape[2] == 2 and nz > 0,
                "support must have the shape (nx, ny, 2), and the grid must not be empty")
        require(responses.size > 0 and max(responses.shape[1], responses.shape[2]) <= EMT_MAX_PIXELS,
                f"responses must have from 1 to {EMT_MAX_PIXELS} pixels a side")
        self.support = np.clip(support, 0, nz)
        self.responses = responses
        self.spare_scratch = []
        self.model = emt_pinhole(
            support.shape[0], support.shape[1], nz, responses.shape[1], responses.shape[2],
            &self.support[0, 0, 0], &responses[0, 0, 0], <emt_kernel><int>KERNELS.index(kernel),
            threads,
        )

    def scratch_bytes(self, bint forward):
        """For one exposure."""
        return 4 * emt_pinhole_scratch(&self.model, forward)

    cdef float[::1] borrow_scratch(self, size_t floats):
        # Python threads that share this object each get memory of their own.
        try:
            scratch = self.spare_scratch.pop()
            if len(scratch) >= floats:
                return scratch
        except IndexError:
            pass
        scratch = np.zeros(floats + 16, np.float32)
        return scratch[-scratch.ctypes.data % 64 // 4:]

    cdef check(self, const emt_exposure[::1] exposures, const float[:, :, ::1] projections):
        cdef const emt_exposure *exposure
        cdef Py_ssize_t n, m
        require(exposures.shape[0] > 0, "there are no exposures")
        require(projections.shape[1] == self.model.rows
                and projections.shape[2] == self.model.columns,
                "the projections do not have the detector's shape")
        for n in range(exposures.shape[0]):
            exposure = &exposures[n]
            require(0 <= exposure.projection < projections.shape[0]
                    and 0 <= exposure.response < self.responses.shape[0],
                    "an exposure names a projection or a response that is not there")
            require(0 <= exposure.columns[0] <= exposure.columns[1] <= self.model.columns
                    and 0 <= exposure.rows[0] <= exposure.rows[1] <= self.model.rows,
                    "an exposure's window is not on the detector")
            require(exposure.near_depth > 0, "an exposure's near depth is not positive")
            for m in range(4):
                require(isfinite(exposure.column[m] + exposure.row[m] + exposure.depth[m]),
                        "an exposure's geometry is not finite")

    def forward(self, const emt_exposure[::1] exposures not None,
                const float[:, :, ::1] image not None, float[:, :, ::1] projections not None):
        cdef Py_ssize_t n, count = exposures.shape[0]
        self.check(exposures, projections)
        require((image.shape[0], image.shape[1], image.shape[2])
                == (self.model.nx, self.model.ny, self.model.nz),
                "the image does not have the grid's shape")
        require(exposures[0].projection == 0
                and exposures[count - 1].projection == projections.shape[0] - 1,
                "the exposures must cover the projections")
        for n in range(1, count):
            require(0 <= exposures[n].projection - exposures[n - 1].projection <= 1,
                    "the exposures must take the projections in order")
        cdef float[::1] scratch = self.borrow_scratch(
            self.model.threads * emt_pinhole_scratch(&self.model, True))
        with nogil:
            emt_pinhole_forward(&self.model, &exposures[0], count, &image[0, 0, 0],
                                &projections[0, 0, 0], &scratch[0])
        self.spare_scratch.append(scratch)

    def back(self, const emt_exposure[::1] exposures not None,
             const float[:, :, ::1] projections not None, float[:, :, ::1] slab not None,
             int first_x, bint add):
        self.check(exposures, projections)
        require(exposures.shape[0] <= EMT_MAX_BATCH, "there are too many exposures for one call")
        require(slab.shape[1] == self.model.ny and slab.shape[2] == self.model.nz
                and 0 <= first_x < first_x + slab.shape[0] <= self.model.nx,
                "the slab is not a part of the grid")
        cdef float[::1] scratch = self.borrow_scratch(
            exposures.shape[0] * emt_pinhole_scratch(&self.model, False))
        with nogil:
            emt_pinhole_back(&self.model, &exposures[0], exposures.shape[0], &projections[0, 0, 0],
                             &slab[0, 0, 0], first_x, first_x + slab.shape[0], add, &scratch[0])
        self.spare_scratch.append(scratch)


def em_ratio(float[:, ::1] projected not None, const float[:, ::1] counts not None,
             const float[::1] factors not None, const int64_t[::1] views not None,
             float floor, int threads):
    require_threads(threads)
    for n in range(views.shape[0]):
        require(0 <= views[n] < counts.shape[0], "a view is not among the counts")
    require(projected.shape[0] == views.shape[0] and counts.shape[0] == factors.shape[0]
            and projected.shape[1] == counts.shape[1], "the arrays differ in shape")
    with nogil:
        emt_em_ratio(&projected[0, 0], &counts[0, 0], &factors[0], &views[0], views.shape[0],
                     counts.shape[1], floor, threads)


def em_update(float[::1] image not None, const float[::1] correction not None,
              const float[::1] sensitivity not None, int threads):
    require_threads(threads)
    require(image.shape[0] == correction.shape[0] == sensitivity.shape[0],
            "the arrays differ in shape")
    with nogil:
        emt_em_update(&image[0], &correction[0], &sensitivity[0], image.shape[0], threads)


def sum_arrays(float[::1] total not None, list parts not None, int threads):
    require_threads(threads)
    cdef size_t n, count = len(parts)
    cdef const float[::1] part
    require(count > 0, "there is nothing to sum")
    held = []
    cdef const float **pointers = <const float **>malloc(count * sizeof(float *))
    if not pointers:
        raise MemoryError
    try:
        for n in range(count):
            part = parts[n]
            require(part is not None and part.shape[0] == total.shape[0],
                    "the arrays differ in shape")
            held.append(part)
            pointers[n] = &part[0]
        with nogil:
            emt_sum(&total[0], pointers, count, total.shape[0], threads)
    finally:
        free(pointers)
