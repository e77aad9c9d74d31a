cdef extern from "clusters/clusters.h" nogil:
    ctypedef struct emt_maps:
        const double *values
        const int32_t *places
        int32_t maps, voxels
        int32_t shape[3]
        double sign

    int emt_largest_clusters(const emt_maps *, double, int, double *)
    int emt_enhance(const emt_maps *, int, double *)


cdef emt_maps checked_maps(const double[:, ::1] values, const int32_t[::1] places, shape,
                           int sign) except *:
    cdef emt_maps maps
    nx, ny, nz = (int(side) for side in shape)
    require(min(nx, ny, nz) >= 3 and nx * ny * nz < 2**30, "the box is too small or too large")
    require(0 < values.shape[0] < 2**31 and 0 < values.shape[1] == places.shape[0],
            "each voxel of a map needs a place")
    reach, own = (ny + 1) * nz, np.asarray(places)
    require(reach <= places[0] and own[own.size - 1] < nx * ny * nz - reach
            and (own[1:] > own[:own.size - 1]).all(), "the places must rise, within the rim")
    maps.values, maps.places, maps.sign = &values[0, 0], &places[0], -1 if sign < 0 else 1
    maps.maps, maps.voxels = values.shape[0], values.shape[1]
    maps.shape[0], maps.shape[1], maps.shape[2] = nx, ny, nz
    return maps


def largest_clusters(const double[:, ::1] values not None, const int32_t[::1] places not None,
                     shape, int sign, double threshold, bint by_mass):
    """For each row, as csrc/clusters/clusters.h has it."""
    cdef emt_maps maps = checked_maps(values, places, shape, sign)
    cdef double[::1] largest = np.empty(maps.maps)
    cdef int done
    with nogil:
        done = emt_largest_clusters(&maps, threshold, by_mass, &largest[0])
    if not done:
        raise MemoryError
    return np.asarray(largest)


def enhanced(const double[:, ::1] values not None, const int32_t[::1] places not None,
             shape, int sign, bint whole):
    """The TFCE of each row, or its largest value."""
    cdef emt_maps maps = checked_maps(values, places, shape, sign)
    cdef double[:, ::1] out = np.empty((maps.maps, maps.voxels if whole else 1))
    cdef int done
    with nogil:
        done = emt_enhance(&maps, whole, &out[0, 0])
    if not done:
        raise MemoryError
    return np.asarray(out) if whole else np.asarray(out)[:, 0]
