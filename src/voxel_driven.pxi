cdef extern from "emitomo.h" nogil:
    enum:
        EMT_MAX_PIXELS
        EMT_MAX_BLUR
        EMT_MAX_BATCH

    ctypedef struct emt_exposure:
        double column[4]
        double row[4]
        double depth[4]
        double distance[4]
        double layer[2]
        double split_depth[3]
        double near_depth
        int64_t taps
        int32_t blur_radius
        int32_t columns[2]
        int32_t rows[2]
        int32_t response
        int32_t transmission
        int32_t projection

    ctypedef struct emt_transmission:
        const uint16_t *values
        int32_t first[2]
        int32_t step[2]
        int32_t lines[2]

    ctypedef struct emt_voxel_model:
        int32_t nx, ny, nz, rows, columns, margin
        const int32_t *support
        const float *responses
        const float *taps
        emt_transmission transmission
        emt_kernel kernel
        int threads

    size_t emt_voxel_scratch(const emt_voxel_model *, int, int)
    void emt_voxel_forward(const emt_voxel_model *, const emt_exposure *, int, const float *,
                           float *, float *)
    void emt_voxel_back(const emt_voxel_model *, const emt_exposure *, int, const float *, float *,
                        int, int, int, float *)


MAX_PIXELS = EMT_MAX_PIXELS
MAX_BLUR = EMT_MAX_BLUR
MAX_BATCH = EMT_MAX_BATCH
EXPOSURE = np.dtype(
    [
        *((name, "f8", (4,)) for name in ("column", "row", "depth", "distance")),
        ("layer", "f8", (2,)),
        ("split_depth", "f8", (3,)),
        ("near_depth", "f8"),
        ("taps", "i8"),
        ("blur_radius", "i4"),
        ("columns", "i4", (2,)),
        ("rows", "i4", (2,)),
        *((name, "i4") for name in ("response", "transmission", "projection")),
    ],
    align=True,
)


cdef class VoxelKernel:
    """The voxel-driven projector for one support and one set of responses."""

    cdef emt_voxel_model model
    cdef const int32_t[:, :, ::1] support
    cdef const float[:, :, ::1] responses
    cdef const float[::1] taps
    cdef const uint16_t[::1] tables
    cdef Py_ssize_t table_count
    cdef Scratch scratch

    def __cinit__(self, const int32_t[:, :, ::1] support not None, int nz,
                  const float[:, :, ::1] responses not None, const float[::1] taps not None,
                  int margin, str kernel, int threads):
        require(support.size > 0 and support.shape[2] == 2 and nz > 0,
                "support must have the shape (nx, ny, 2), and the grid must not be empty")
        require(responses.size > 0 and max(responses.shape[1], responses.shape[2]) <= EMT_MAX_PIXELS,
                f"responses must have from 1 to {EMT_MAX_PIXELS} pixels a side")
        require(0 <= margin <= EMT_MAX_BLUR, f"the margin must be from 0 to {EMT_MAX_BLUR}")
        self.support, self.responses, self.taps = np.clip(support, 0, nz), responses, taps
        self.scratch = Scratch()
        self.model.nx, self.model.ny, self.model.nz = support.shape[0], support.shape[1], nz
        self.model.rows, self.model.columns = responses.shape[1], responses.shape[2]
        self.model.margin = margin
        self.model.support = &self.support[0, 0, 0]
        self.model.responses = &responses[0, 0, 0]
        self.model.taps = &taps[0]
        self.model.kernel, self.model.threads = checked_kernel(kernel), checked_threads(threads)

    def attenuate(self, const uint16_t[::1] tables not None, first, step, lines):
        """`tables` is flat and padded, and must cover the support."""
        runs = np.asarray(self.support)
        used = np.nonzero(runs[:, :, 0] < runs[:, :, 1])
        for axis in range(2):
            last = first[axis] + (lines[axis] - 1) * step[axis]
            require(step[axis] > 0 and ((first[axis] <= used[axis]) & (used[axis] <= last)).all(),
                    "the transmissions do not cover the support")
        self.table_count = (tables.shape[0] - EMT_PADDING) // (lines[0] * lines[1] * self.model.nz)
        self.tables = tables
        self.model.transmission.values = &tables[0]
        self.model.transmission.first[:] = list(first)
        self.model.transmission.step[:] = list(step)
        self.model.transmission.lines[:] = list(lines)

    def back_scratch_bytes(self):
        """For each exposure."""
        return 4 * (emt_voxel_scratch(&self.model, 1, 0) - emt_voxel_scratch(&self.model, 0, 0))

    cdef check(self, const emt_exposure[::1] exposures, const float[:, :, ::1] projections):
        cdef const emt_exposure *each
        cdef Py_ssize_t n, m, frame = self.model.rows + self.model.columns + 8 * self.model.margin
        require(exposures.shape[0] > 0, "there are no exposures")
        require(projections.shape[1] == self.model.rows
                and projections.shape[2] == self.model.columns,
                "the projections do not have the detector's shape")
        for n in range(exposures.shape[0]):
            each = &exposures[n]
            require(0 <= each.projection < projections.shape[0]
                    and 0 <= each.response < self.responses.shape[0]
                    and (not self.model.transmission.values
                         or 0 <= each.transmission < self.table_count),
                    "an exposure names a projection, a response or a table that is not there")
            require(0 <= each.columns[0] <= each.columns[1] <= self.model.columns
                    and 0 <= each.rows[0] <= each.rows[1] <= self.model.rows,
                    "an exposure's window is not on the detector")
            require(each.blur_radius == 0
                    or 0 < each.blur_radius <= self.model.margin and 0 <= each.taps
                    <= self.taps.shape[0] - EMT_PADDING - 2 * frame * (2 * each.blur_radius + 1),
                    "an exposure's blur is not there")
            require(each.near_depth > 0, "an exposure's near depth is not positive")
            for m in range(4):
                require(isfinite(each.column[m] + each.row[m] + each.depth[m] + each.distance[m]),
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
        cdef float[::1] scratch = self.scratch.borrow(emt_voxel_scratch(&self.model, count, True))
        with nogil:
            emt_voxel_forward(&self.model, &exposures[0], count, &image[0, 0, 0],
                              &projections[0, 0, 0], &scratch[0])
        self.scratch.give_back(scratch)

    def back(self, const emt_exposure[::1] exposures not None,
             const float[:, :, ::1] projections not None, float[:, :, ::1] slab not None,
             int first_x, bint add):
        cdef Py_ssize_t count = exposures.shape[0]
        self.check(exposures, projections)
        require(count <= EMT_MAX_BATCH, "there are too many exposures for one call")
        require_slab(slab, first_x, self.model.nx, self.model.ny, self.model.nz)
        cdef float[::1] scratch = self.scratch.borrow(emt_voxel_scratch(&self.model, count, False))
        with nogil:
            emt_voxel_back(&self.model, &exposures[0], count, &projections[0, 0, 0],
                           &slab[0, 0, 0], first_x, first_x + slab.shape[0], add, &scratch[0])
        self.scratch.give_back(scratch)


cdef require_slab(float[:, :, ::1] slab, int first_x, int nx, int ny, int nz):
    require(slab.shape[1] == ny and slab.shape[2] == nz
            and 0 <= first_x < first_x + slab.shape[0] <= nx, "the slab is not a part of the grid")
