/* Clusters in the statistic maps of a permutation test. Each call runs on one thread. */
#ifndef EMT_CLUSTERS_H
#define EMT_CLUSTERS_H

#include <stdint.h>

/* Maps over the voxels of a mask. `places` are those voxels in a box, whose rim holds none. */
typedef struct {
    const double *values; /* [map, voxel] */
    const int32_t *places;
    int32_t maps, voxels, shape[3];
    double sign; /* -1 for the negative side */
} emt_maps;

/* The size of each map's largest cluster above the threshold, or the largest sum of the excess.
 * Voxels that share a face or an edge are joined. Returns 0 if it runs out of memory. */
int emt_largest_clusters(const emt_maps *maps, double threshold, int by_mass, double *largest);

/* TFCE: the integral of sqrt(extent) height^2 over the height, for voxels that share a face.
 * Heights are rounded to 1/64, or to 1/4096 of a peak that is above 64. `out` gets each voxel's
 * value if `whole`, and else each map's largest. Returns 0 if it runs out of memory. */
int emt_enhance(const emt_maps *maps, int whole, double *out);

#endif
