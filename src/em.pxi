cdef extern from "emitomo.h" nogil:
    ctypedef struct emt_counts:
        const float *counts
        const float *factors
        const float *background
        const float *efficiencies
        const int64_t *heads
        size_t size, period
        float floor

    ctypedef struct emt_ascent:
        const float *likelihood
        const float *offset
        const float *prior
        const float *ceiling
        const float *inverse
        float weight, beta, length, momentum, least_scale

    enum:
        EMT_MAX_FILTER

    ctypedef struct emt_filter:
        int32_t shape[3]
        int32_t radii[3]
        const float *taps[3]
        emt_kernel kernel
        int threads

    int emt_filter_slab(const emt_filter *, const float *, int, float *, int, int)
    void emt_em_ratio(const emt_counts *, float *, const int64_t *, const float *, size_t, int)
    void emt_ascend(const emt_ascent *, float *, float *, size_t, int)
    void emt_em_update(float *, const float *, const float *, size_t, int)
    void emt_sum(float *, const float **, size_t, size_t, int)
    void emt_median(const emt_volume *, float *, emt_kernel, int)


def em_ratio(float[:, ::1] projected not None, const int64_t[::1] views not None,
             const float[::1] less not None,
             const float[:, ::1] counts not None, const float[::1] factors not None,
             const float[:, ::1] background, const float[:, ::1] efficiencies not None,
             const int64_t[::1] heads not None, float floor, int threads):
    cdef Py_ssize_t n, size = counts.shape[1]
    cdef emt_counts data = emt_counts(
        &counts[0, 0], &factors[0], NULL, &efficiencies[0, 0], &heads[0], size,
        efficiencies.shape[1], floor)
    checked_threads(threads)
    require(projected.shape[0] == views.shape[0] == less.shape[0]
            and counts.shape[0] == factors.shape[0] == heads.shape[0]
            and projected.shape[1] == size and size % efficiencies.shape[1] == 0,
            "the arrays differ in shape")
    if background is not None:
        require(background.shape[0] == counts.shape[0] and background.shape[1] == size,
                "the arrays differ in shape")
        data.background = &background[0, 0]
    for n in range(views.shape[0]):
        require(0 <= views[n] < counts.shape[0] and 0 <= heads[views[n]] < efficiencies.shape[0],
                "a view or its head is not there")
    with nogil:
        emt_em_ratio(&data, &projected[0, 0], &views[0], &less[0], views.shape[0], threads)


def em_update(float[::1] image not None, const float[::1] correction not None,
              const float[::1] sensitivity not None, int threads):
    checked_threads(threads)
    require(image.shape[0] == correction.shape[0] == sensitivity.shape[0],
            "the arrays differ in shape")
    with nogil:
        emt_em_update(&image[0], &correction[0], &sensitivity[0], image.shape[0], threads)


def ascend(float[::1] image not None, float[::1] ahead not None,
           const float[::1] likelihood not None, const float[::1] offset,
           const float[::1] prior not None, const float[::1] ceiling not None,
           const float[::1] inverse not None, *, float weight, float beta, float length,
           float momentum, float least_scale, int threads):
    cdef Py_ssize_t size = image.shape[0]
    cdef emt_ascent step = emt_ascent(&likelihood[0], NULL, &prior[0], &ceiling[0], &inverse[0],
                                      weight, beta, length, momentum, least_scale)
    checked_threads(threads)
    require(size == ahead.shape[0] == likelihood.shape[0] == prior.shape[0]
            == ceiling.shape[0] == inverse.shape[0]
            and (offset is None or offset.shape[0] == size),
            "the arrays differ in shape")
    if offset is not None:
        step.offset = &offset[0]
    with nogil:
        emt_ascend(&step, &image[0], &ahead[0], size, threads)


def sum_arrays(float[::1] total not None, list parts not None, int threads):
    cdef size_t n, count = len(parts)
    cdef const float[::1] part
    checked_threads(threads)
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


def median(const float[::1] bordered, float[:, :, ::1] medians not None, str kernel, int threads):
    """`bordered` is flat and padded, with one more voxel on every side than `medians`."""
    cdef emt_volume volume = checked_volume(bordered, np.add(np.shape(medians), 2), 2)
    cdef emt_kernel code = checked_kernel(kernel)
    checked_threads(threads)
    with nogil:
        emt_median(&volume, &medians[0, 0, 0], code, threads)


MAX_FILTER = EMT_MAX_FILTER


def filter_slab(const float[::1] held, int first_held, shape, list taps not None,
                float[:, :, ::1] slab not None, int first_x, str kernel, int threads):
    """`held` is flat and padded. It has the planes that the slab needs, from `first_held` on."""
    cdef emt_filter filter
    cdef const float[::1] weights
    cdef int axis, done, end_x = first_x + slab.shape[0]
    filter.shape[:] = list(shape)
    filter.kernel, filter.threads = checked_kernel(kernel), checked_threads(threads)
    require_slab(slab, first_x, filter.shape[0], filter.shape[1], filter.shape[2])
    for axis in range(3):
        weights = taps[axis]
        require(weights.shape[0] % 2 == 1 and weights.shape[0] // 2 <= EMT_MAX_FILTER,
                "a filter has too many taps, or an even number")
        filter.taps[axis], filter.radii[axis] = &weights[0], weights.shape[0] // 2
    planes = min(end_x + filter.radii[0], filter.shape[0]) - first_held
    require(0 <= first_held <= max(first_x - filter.radii[0], 0), "the filter lacks a plane")
    cdef emt_volume volume = checked_volume(held, (planes, *shape[1:]), 1)
    with nogil:
        done = emt_filter_slab(&filter, volume.values, first_held, &slab[0, 0, 0], first_x, end_x)
    if not done:
        raise MemoryError
