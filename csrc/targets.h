/* The work that is compiled once for each instruction set. */
#ifndef EMITOMO_TARGETS_H
#define EMITOMO_TARGETS_H

#include "emitomo.h"

struct canvas;
struct tile;
struct blur;
struct packed_slab;
struct paged_slab;
struct emt_prior;
struct emt_scatter;
struct scatter_ways;
struct sheet_target;

/* A ray in the index coordinates of a volume. */
typedef struct {
    double start[3], direction[3];
    double length; /* in units of its direction */
} ray;

/* A time bin on a ray of length 1. Its centre is so far past the ray's middle. */
typedef struct {
    emt_timing timing;
    float centre;
} time_bin;

typedef struct {
    /* Add a tile's voxels to a canvas, and the adjoint. */
    void (*splat)(const struct canvas *, const struct tile *);
    void (*sample)(const struct canvas *, const struct tile *);
    void (*blur)(const struct blur *);
    /* A line integral, and its adjoint for some planes. */
    float (*integrate)(const emt_ray_model *, const ray *, const float *image);
    void (*spread)(const emt_ray_model *, const ray *, float, float *slab, int first_x, int end_x);
    /* The same without attenuation, and quicker for many lines. The time bin may be NULL. */
    float (*integrate_line)(const emt_ray_model *, const ray *, const time_bin *,
                            const struct paged_slab *);
    void (*spread_line)(const emt_ray_model *, const ray *, const time_bin *, float,
                        const struct paged_slab *);
    /* `sums` has room for the plan's points, and padding. */
    void (*transmission_table)(const emt_volume *mu, const double metric[3][3],
                               const emt_table_plan *, float *sums, uint16_t *table,
                               const int32_t shape[3]);
    /* One line of medians, from the block whose first corner is at `corner`. */
    void (*median)(const emt_volume *, const float *corner, float *medians);
    /* The lines of one path of a sinogram, without time of flight and with it. `scratch` starts as
     * zeros, and is for one of the four. */
    void (*integrate_path[2])(const emt_sinogram_model *, const emt_path *,
                              const struct packed_slab *, float *bins, float *scratch);
    void (*spread_path[2])(const emt_sinogram_model *, const emt_path *, const float *bins,
                           const struct packed_slab *, float *scratch);
    /* out[n] = weights[0] * runs[0][n] + ..., where the runs are padded. */
    void (*weigh)(const float *const *runs, const float *weights, int count, float *out,
                  size_t length);
    /* A prior's results for some planes. Returns 0 if it runs out of memory. */
    int (*penalise)(const struct emt_prior *, int first_x, int end_x);
    /* Add one point's scatter to the row of a detector. */
    void (*scatter)(const struct emt_scatter *, const struct scatter_ways *, int detector,
                    float strength, const float *profile, int margin, int length, float *row);
    const struct sheet_target *sheets;
} target;

const target *emt_target(emt_kernel kernel);

#endif
