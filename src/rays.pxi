cdef extern from "emitomo.h" nogil:
    ctypedef struct emt_bundle:
        pass

    ctypedef struct emt_table_plan:
        pass

    ctypedef struct emt_ray_model:
        int32_t shape[3]
        int32_t rows, columns, per_projection
        double metric[3][3]
        const float *mu
        emt_kernel kernel
        int threads

    int emt_transmissions(const emt_volume *, const double[3][3], const emt_table_plan *, int,
                          uint16_t *, const int32_t[3], emt_kernel, int)
    void emt_ray_forward(const emt_ray_model *, const emt_bundle *, const int32_t *, int,
                         const float *, float *)
    void emt_ray_back(const emt_ray_model *, const emt_bundle *, int, const float *, float *, int,
                      int)


MAX_TABLE_POINTS = 2**24
MIN_TABLE_RAYS = 16  # one vector of them
TABLE_PLAN = np.dtype(
    [
        ("rays", "f8", (2, 3, 3)),
        *((name, "f8", (4,)) for name in ("a", "b", "w", "strides")),
        ("count", "i4", (2,)),
        ("steps", "i4"),
    ],
    align=True,
)


def transmissions(mu, mu_shape, metric, plans, uint16_t[:, :, :, ::1] tables not None, str kernel,
                  int threads):
    cdef emt_volume volume = checked_volume(mu, mu_shape, 2)
    cdef double[3][3] to_mm = np.asarray(metric, float).tolist()
    cdef int32_t[3] shape = [tables.shape[1], tables.shape[2], tables.shape[3]]
    cdef emt_kernel code = checked_kernel(kernel)
    cdef int done
    checked_threads(threads)
    require(plans.dtype == TABLE_PLAN and TABLE_PLAN.itemsize == sizeof(emt_table_plan)
            and plans.shape == (tables.shape[0],), "there must be one plan for each table")
    points = plans["count"].prod(axis=1, dtype=float) * (plans["steps"] + 1.0)
    require((plans["count"] >= MIN_TABLE_RAYS).all() and (plans["steps"] > 0).all()
            and max(points.max(), len(mu)) <= MAX_TABLE_POINTS, "a plan has the wrong size")
    cdef const unsigned char[::1] raw = np.ascontiguousarray(plans).view(np.uint8)
    with nogil:
        done = emt_transmissions(&volume, to_mm, <const emt_table_plan *>&raw[0], tables.shape[0],
                                 &tables[0, 0, 0, 0], shape, code, threads)
    if not done:
        raise MemoryError


cdef class RayKernel:
    """Bundles are arrays [projection, bundle, start or direction, at 0 or per column or row, xyz]."""

    cdef emt_ray_model model
    cdef const float[::1] mu

    def __cinit__(self, shape, metric, mu, str kernel, int threads):
        nx, ny, nz = (int(side) for side in shape)
        require(min(nx, ny, nz) > 0 and max(nx, ny, nz) < 2**22 and nx * ny * nz < 2**31,
                "the grid is empty, or too large for rays")
        self.model.shape[:] = [nx, ny, nz]
        self.model.metric = np.asarray(metric, float).tolist()
        if mu is not None:
            self.mu = mu
            self.model.mu = checked_volume(self.mu, shape, 1).values
        self.model.kernel, self.model.threads = checked_kernel(kernel), checked_threads(threads)

    cdef emt_ray_model model_for(self, const double[:, :, :, :, ::1] bundles,
                                 const float[:, :, ::1] projections) except *:
        cdef emt_ray_model model = self.model
        array = np.asarray(bundles)
        require(array.shape[2:] == (2, 3, 3) and np.isfinite(array).all()
                and bundles.shape[0] == projections.shape[0],
                "there must be finite bundles for each projection")
        model.rows, model.columns = projections.shape[1], projections.shape[2]
        model.per_projection = bundles.shape[1]
        return model

    def forward(self, const double[:, :, :, :, ::1] bundles not None,
                const int32_t[:, ::1] spans not None, image, float[:, :, ::1] projections not None):
        """The image is flat and padded."""
        cdef emt_ray_model model = self.model_for(bundles, projections)
        cdef const float[::1] held = image
        cdef emt_volume volume = checked_volume(held, self.model.shape, 1)
        require(spans.shape[0] == bundles.shape[0] and spans.shape[1] == 2,
                "there must be a span for each projection")
        with nogil:
            emt_ray_forward(&model, <const emt_bundle *>&bundles[0, 0, 0, 0, 0], &spans[0, 0],
                            bundles.shape[0], volume.values, &projections[0, 0, 0])

    def add_back(self, const double[:, :, :, :, ::1] bundles not None,
                 const float[:, :, ::1] projections not None, float[:, :, ::1] slab not None,
                 int first_x):
        cdef emt_ray_model model = self.model_for(bundles, projections)
        require_slab(slab, first_x, model.shape[0], model.shape[1], model.shape[2])
        with nogil:
            emt_ray_back(&model, <const emt_bundle *>&bundles[0, 0, 0, 0, 0], bundles.shape[0],
                         &projections[0, 0, 0], &slab[0, 0, 0], first_x, first_x + slab.shape[0])
