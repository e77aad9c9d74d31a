cdef extern from "emitomo.h" nogil:
    ctypedef struct emt_slabs:
        float *values
        const int32_t *bounds
        int count

    ctypedef struct emt_path:
        pass

    ctypedef struct emt_lor_group:
        pass

    ctypedef struct emt_timing:
        float per_mm, bin

    ctypedef struct emt_sinogram_model:
        int32_t shape[3]
        int32_t per_ring, planes, bins, group_count
        const emt_lor_group *groups
        int32_t time_bins
        emt_timing timing
        emt_kernel kernel
        int threads

    ctypedef struct emt_events:
        const double (*crystals)[3]
        const int32_t *pairs
        int64_t views, columns, first, end
        const int16_t *times
        emt_timing timing

    ctypedef struct emt_crystal:
        pass

    size_t emt_sinogram_scratch(const emt_sinogram_model *, int)
    void emt_sinogram_forward(const emt_sinogram_model *, const emt_path *, int, const float *,
                              float *, float *)
    void emt_sinogram_back(const emt_sinogram_model *, const emt_path *, int, const float *,
                           const emt_slabs *, float *)
    size_t emt_events_scratch(const emt_ray_model *, int, int)
    void emt_events_forward(const emt_ray_model *, const emt_events *, const int64_t *,
                            const int64_t *, int, const float *, float *, float *)
    void emt_events_back(const emt_ray_model *, const emt_events *, const int64_t *, int,
                         const float *, const emt_slabs *, float *)
    void emt_pairs_back(const emt_ray_model *, const emt_crystal *, int, int, double,
                        const emt_ray_model *, const float *, const emt_slabs *, float *)


PATH = np.dtype(
    [(name, "f4") for name in ("offset", "slope", "middle", "pace", "step_mm", "climb")]
    + [(name, "i4") for name in ("along", "first", "end")]
)
LOR_GROUP = np.dtype(
    [("height", "f4"), ("rise", "f4"), ("plane", "i4"), ("plane_step", "i4"), ("count", "i4")]
)


cdef emt_slabs checked_slabs(float[:, :, ::1] slab, const int32_t[::1] bounds,
                             const int32_t *shape) except *:
    """`bounds` divide the slab's planes among the threads."""
    require(bounds is not None and bounds.shape[0] > 1 and (np.diff(bounds) >= 0).all()
            and bounds[bounds.shape[0] - 1] - bounds[0] == slab.shape[0],
            "the bounds do not divide the slab")
    require_slab(slab, bounds[0], shape[0], shape[1], shape[2])
    return emt_slabs(&slab[0, 0, 0], &bounds[0], bounds.shape[0] - 1)


cdef const unsigned char[::1] record_bytes(records, dtype, size_t size):
    require(records.dtype == dtype and dtype.itemsize == size and records.size > 0
            and all(np.isfinite(records[name]).all() for name in dtype.names),
            "the records are of the wrong type, or not finite")
    return np.ascontiguousarray(records).ravel().view(np.uint8)


cdef emt_timing checked_timing(timing) except *:
    """From the number of bins, and the members of emt_timing."""
    bins, per_mm, width = timing
    require(0 < bins < 2**12 and 1e-9 < per_mm < 1e9 and 1e-9 < width < 1e9,
            "the time bins are out of range")
    return emt_timing(per_mm, width)


cdef class SinogramKernel:
    """Sinograms are [view, plane, bin], and paths are [view, bin].

    With time of flight, each time bin has all the planes in turn.
    """

    cdef emt_sinogram_model model
    cdef const unsigned char[::1] groups
    cdef Scratch scratch

    def __cinit__(self, shape, int per_ring, groups, int bins, str kernel, int threads,
                  timing=None):
        nx, ny, nz = (int(side) for side in shape)
        require(min(nx, ny, nz, bins) > 0 and nx * ny < 2**24 and nz < 2**15
                and 2 <= per_ring <= 2**10, "the grid is empty, or too large for sinograms")
        self.groups, self.scratch = record_bytes(groups.copy(), LOR_GROUP, sizeof(emt_lor_group)), Scratch()
        planes = np.concatenate([s["plane"] + s["plane_step"] * np.arange(s["count"]) for s in groups])
        require(groups["count"].min() > 0 and len(planes) < 2**18
                and np.array_equal(np.sort(planes), np.arange(len(planes))),
                "the groups must have each plane once")
        self.model.shape[:] = [nx, ny, nz]
        self.model.per_ring, self.model.planes, self.model.bins = per_ring, len(planes), bins
        self.model.groups, self.model.group_count = <const emt_lor_group *>&self.groups[0], len(groups)
        self.model.kernel, self.model.threads = checked_kernel(kernel), checked_threads(threads)
        if timing is not None:
            self.model.timing, self.model.time_bins = checked_timing(timing), timing[0]

    cdef const unsigned char[::1] checked_paths(self, paths, const float[:, :, ::1] sinograms):
        cdef const unsigned char[::1] raw = record_bytes(paths, PATH, sizeof(emt_path))
        require(paths.shape == (sinograms.shape[0], self.model.bins)
                and sinograms.shape[1] == self.model.planes * max(self.model.time_bins, 1)
                and sinograms.shape[2] == self.model.bins,
                "the sinograms do not have the model's shape")
        sides = np.where(paths["along"], self.model.shape[1], self.model.shape[0])
        require((paths["first"] >= 0).all() and (paths["end"] <= sides).all(),
                "a path leaves the grid")
        return raw

    def forward(self, paths, const float[:, :, ::1] image not None,
                float[:, :, ::1] sinograms not None):
        cdef const unsigned char[::1] raw = self.checked_paths(paths, sinograms)
        require(np.shape(image) == tuple(self.model.shape), "the image does not have the grid's shape")
        cdef float[::1] scratch = self.scratch.borrow(emt_sinogram_scratch(&self.model, image.shape[0]))
        with nogil:
            emt_sinogram_forward(&self.model, <const emt_path *>&raw[0], sinograms.shape[0],
                                 &image[0, 0, 0], &sinograms[0, 0, 0], &scratch[0])
        self.scratch.give_back(scratch)

    def add_back(self, paths, const float[:, :, ::1] sinograms not None,
                 float[:, :, ::1] slab not None, const int32_t[::1] bounds):
        cdef const unsigned char[::1] raw = self.checked_paths(paths, sinograms)
        cdef emt_slabs slabs = checked_slabs(slab, bounds, self.model.shape)
        cdef float[::1] scratch = self.scratch.borrow(emt_sinogram_scratch(&self.model, slab.shape[0]))
        with nogil:
            emt_sinogram_back(&self.model, <const emt_path *>&raw[0], sinograms.shape[0],
                              &sinograms[0, 0, 0], &slabs, &scratch[0])
        self.scratch.give_back(scratch)


cdef class EventKernel:
    """Events are [column, view, crystal], their times [column, view], and data [view, column]."""

    cdef emt_ray_model model
    cdef emt_events events
    cdef const double[:, ::1] crystals
    cdef const int32_t[:, :, ::1] pairs
    cdef const int16_t[:, ::1] times
    cdef Scratch scratch

    def __cinit__(self, RayKernel rays not None, const double[:, ::1] crystals not None,
                  const int32_t[:, :, ::1] pairs not None, const int16_t[:, ::1] times=None,
                  timing=None):
        require(crystals.shape[1] == 3 and np.isfinite(crystals).all() and pairs.shape[2] == 2
                and 0 <= np.min(pairs) and np.max(pairs) < crystals.shape[0],
                "an event names a crystal that is not there")
        self.model, self.crystals, self.pairs = rays.model, crystals, pairs
        self.model.mu, self.scratch = NULL, Scratch()
        self.events = emt_events(<const double (*)[3]>&crystals[0, 0], &pairs[0, 0, 0],
                                 pairs.shape[1], pairs.shape[0], 0, 0, NULL, emt_timing(0, 0))
        if times is not None:
            require(np.shape(times) == np.shape(pairs)[:2], "there must be a time for each event")
            self.times, self.events.times = times, &times[0, 0]
            self.events.timing = checked_timing(timing)

    cdef emt_events part(self, const int64_t[::1] views, const float[:, ::1] data, columns) except *:
        cdef emt_events events = self.events
        require(data.shape[0] == views.shape[0] and data.shape[1] == events.columns
                and 0 <= np.min(views) and np.max(views) < events.views,
                "the data do not fit the events")
        events.first, events.end, _ = columns.indices(events.columns)
        return events

    def forward(self, const int64_t[::1] views not None, columns,
                const int64_t[:, ::1] spans not None, const float[::1] image, float[:, ::1] data not None):
        """The image is flat and padded, and `columns` is a slice."""
        cdef emt_events events = self.part(views, data, columns)
        cdef emt_volume volume = checked_volume(image, self.model.shape, 1)
        require(np.shape(spans) == (views.shape[0], 2), "there must be a span for each view")
        cdef float[::1] scratch = self.scratch.borrow(emt_events_scratch(&self.model, self.model.shape[0], 1))
        with nogil:
            emt_events_forward(&self.model, &events, &views[0], &spans[0, 0], views.shape[0],
                               volume.values, &data[0, 0], &scratch[0])
        self.scratch.give_back(scratch)

    def add_back(self, const int64_t[::1] views not None, columns, const float[:, ::1] data not None,
                 float[:, :, ::1] slab not None, const int32_t[::1] bounds):
        cdef emt_events events = self.part(views, data, columns)
        cdef emt_slabs slabs = checked_slabs(slab, bounds, self.model.shape)
        cdef float[::1] scratch = self.scratch.borrow(emt_events_scratch(&self.model, slab.shape[0], slabs.count))
        with nogil:
            emt_events_back(&self.model, &events, &views[0], views.shape[0], &data[0, 0], &slabs,
                            &scratch[0])
        self.scratch.give_back(scratch)


def add_all_pairs(RayKernel rays not None, const double[:, :, ::1] crystals not None, which,
                  double radius_mm, RayKernel body, float[:, :, ::1] slab not None,
                  const int32_t[::1] bounds):
    """Crystals are [crystal, the members of emt_crystal, xyz], and `which` is a slice of them."""
    cdef emt_slabs slabs = checked_slabs(slab, bounds, rays.model.shape)
    cdef emt_ray_model model = rays.model, through = (rays if body is None else body).model
    cdef const float *mu = NULL
    if body is not None:
        mu = body.model.mu
    cdef int first, end
    model.mu = through.mu = NULL
    require(crystals.shape[1] == 4 and crystals.shape[2] == 3 and np.isfinite(crystals).all(),
            "each crystal must be four finite vectors")
    first, end, _ = which.indices(crystals.shape[0])
    cdef float[::1] scratch = Scratch().borrow(emt_events_scratch(&model, slab.shape[0], slabs.count))
    with nogil:
        emt_pairs_back(&model, <const emt_crystal *>&crystals[0, 0, 0], first, end, radius_mm,
                       &through, mu, &slabs, &scratch[0])
