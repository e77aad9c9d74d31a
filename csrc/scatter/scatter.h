/* Pairs of photons, of which one was scattered once (Watson, IEEE Trans. Nucl. Sci. 47, 1587). */
#ifndef EMITOMO_SCATTER_H
#define EMITOMO_SCATTER_H

#include "emitomo.h"

enum {
    EMT_SCATTER_RUN = 16,   /* the detectors, the time bins and the taps come in runs of so many */
    EMT_SCATTER_PHASES = 8, /* places within a time bin */
};

/* Lengths are in voxels, which are cubes, and places are from the centre of the first. */
typedef struct emt_scatter {
    int32_t shape[3];
    const float *mu, *activity;
    const float *points;    /* x, y, z, and the integral of mu over its cell */
    const float *detectors; /* x, y, z, and the x and y of its outward normal */
    int32_t point_count, detector_count;
    /* Cells for even steps of the angle's cosine, from -1 to 1: the chance that a photon goes that
     * way and is counted, its slope, its attenuation over that at 511 keV, and that one's slope. */
    const float *angles;
    int32_t angle_count;
    int32_t times; /* or 0 */
    float time_step;
    const float *taps; /* [phase][EMT_SCATTER_RUN], about tap EMT_SCATTER_RUN / 2 - 1 */
    /* [a][b][time], for pairs whose photon at b is the scattered one. The first time is nearest b.
     * It starts as zeros. */
    float *pairs;
    emt_kernel kernel;
    int threads;
} emt_scatter;

/* The ways from one point to every detector. */
typedef struct scatter_ways {
    const float *directions[3], *lengths, *solid_angles, *depths;
} scatter_ways;

/* Returns 0 if it runs out of memory. */
int emt_single_scatter(const emt_scatter *scatter);

#endif
