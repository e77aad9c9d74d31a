cdef extern from "scatter/scatter.h" nogil:
    enum:
        EMT_SCATTER_RUN, EMT_SCATTER_PHASES

    ctypedef struct emt_scatter:
        int32_t shape[3]
        const float *mu
        const float *activity
        const float *points
        const float *detectors
        int32_t point_count, detector_count
        const float *angles
        int32_t angle_count
        int32_t times
        float time_step
        const float *taps
        float *pairs
        emt_kernel kernel
        int threads

    int emt_single_scatter(const emt_scatter *)


SCATTER_RUN, SCATTER_PHASES = EMT_SCATTER_RUN, EMT_SCATTER_PHASES


def single_scatter(const float[:, :, ::1] mu not None, const float[:, :, ::1] activity not None,
                   const float[:, ::1] points not None, const float[:, ::1] detectors not None,
                   const float[:, ::1] angles not None, timing, str kernel, int threads):
    """[a, b, time], as csrc/scatter/scatter.h has it. `timing` is the times, step and taps."""
    cdef emt_scatter scatter
    cdef const float[:, ::1] taps
    cdef float[:, :, ::1] pairs
    cdef int done
    for n in range(3):
        require(2 <= mu.shape[n] == activity.shape[n] < 2**12, "the two images do not fit")
        scatter.shape[n] = mu.shape[n]
    require(0 < points.shape[0] < 2**28 and points.shape[1] == 4, "a point has four numbers")
    require(0 < detectors.shape[0] < 2**16 and detectors.shape[0] % EMT_SCATTER_RUN == 0
            and detectors.shape[1] == 5, "detectors come in whole runs, and have five numbers")
    require(2 <= angles.shape[0] < 2**20 and angles.shape[1] == 4, "an angle has four numbers")
    require(np.isfinite(points).all() and np.isfinite(detectors).all(), "a place is not finite")
    scatter.times, scatter.time_step, scatter.taps = 0, 1, NULL
    if timing is not None:
        scatter.times, scatter.time_step, taps = timing
        require(0 < scatter.times < 2**12 and scatter.times % EMT_SCATTER_RUN == 0
                and 0.01 <= scatter.time_step < 1e6, "the time bins are out of range")
        require(taps is not None and taps.shape[0] == EMT_SCATTER_PHASES
                and taps.shape[1] == EMT_SCATTER_RUN, "the taps have the wrong shape")
        scatter.taps = &taps[0, 0]
    scatter.mu, scatter.activity = &mu[0, 0, 0], &activity[0, 0, 0]
    scatter.points, scatter.point_count = &points[0, 0], points.shape[0]
    scatter.detectors, scatter.detector_count = &detectors[0, 0], detectors.shape[0]
    scatter.angles, scatter.angle_count = &angles[0, 0], angles.shape[0]
    scatter.kernel, scatter.threads = checked_kernel(kernel), checked_threads(threads)
    pairs = result = np.zeros((len(detectors), len(detectors), scatter.times or 1), np.float32)
    scatter.pairs = &pairs[0, 0, 0]
    with nogil:
        done = emt_single_scatter(&scatter)
    if not done:
        raise MemoryError
    return result
