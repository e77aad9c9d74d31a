/* The work that is compiled once for each instruction set. */
#ifndef EMITOMO_TARGETS_H
#define EMITOMO_TARGETS_H

#include "emitomo.h"

struct canvas;
struct tile;
struct blur;

/* A ray in the index coordinates of a volume. */
typedef struct {
    double start[3], direction[3];
} ray;

typedef struct {
    /* Add a tile's voxels to a canvas, and the adjoint. */
    void (*splat)(const struct canvas *, const struct tile *);
    void (*sample)(const struct canvas *, const struct tile *);
    void (*blur)(const struct blur *);
    /* A line integral, and its adjoint for some planes. */
    float (*integrate)(const emt_ray_model *, const ray *, const float *image);
    void (*spread)(const emt_ray_model *, const ray *, float, float *slab, int first_x, int end_x);
    /* `sums` has room for the survey's points, and padding. */
    void (*survey)(const emt_volume *mu, const double metric[3][3], const emt_survey *, float *sums,
                   uint16_t *table, const int32_t shape[3]);
    /* One line of medians, from the block whose first corner is at `corner`. */
    void (*median)(const emt_volume *, const float *corner, float *medians);
} target;

const target *emt_target(emt_kernel kernel);

#endif
