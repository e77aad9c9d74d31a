/* The C kernels. They keep no state and trust their caller to have checked every size.
 * Each gives the same bits for any number of threads. */
#ifndef EMITOMO_H
#define EMITOMO_H

#include <stddef.h>
#include <stdint.h>

typedef enum { EMT_PORTABLE, EMT_AVX2, EMT_AVX512 } emt_kernel;

/* Whether this build has the kernel and this processor can run it. */
int emt_kernel_available(emt_kernel kernel);

/* Under OMP_PROC_BIND, libgomp pins the thread that loads it, and all that it starts would inherit
   one core. This gives it the cores of all places. */
void emt_unpin_caller(void);

/* Ends the caller's OpenMP threads, which a forked child would wait for in vain. The next kernel
   starts new ones. */
void emt_dismiss_team(void);

enum {
    EMT_MAX_SPLIT = 32,
    EMT_MAX_PIXELS = 4000, /* a side; beyond it, float cannot hold an offset into the detector */
    EMT_MAX_BLUR = 40,     /* radius in pixels */
    EMT_MAX_FILTER = 100,  /* radius in voxels */
    EMT_MAX_BATCH = 256,   /* exposures in one back-projection */
    EMT_PADDING = 32,      /* elements that must be readable after an array marked "padded" */
};

/* ---- The voxel-driven projector ---- */

/* One pinhole, or one parallel-hole collimator, in one view, for one layer of distances.
 *
 * The first four members are linear forms of the voxel index (i, j, k, 1). The voxel lands at pixel
 * (column / depth, row / depth) with weight 1 / depth^2, where parallel holes have a depth of 1.
 * What depends on the ray's direction alone is a factor per pixel, the response. */
typedef struct {
    double column[4], row[4], depth[4], distance[4];
    double layer[2];       /* the voxels with layer[0] < distance <= layer[1] take part */
    double split_depth[3]; /* along each axis, a voxel is cut in ceil(split_depth / depth) parts */
    double near_depth;     /* voxels nearer than this are not seen */
    int64_t taps;          /* where the blur's taps start */
    int32_t blur_radius;   /* or 0 for no blur */
    int32_t columns[2];    /* the pixels to work on: first, and one past the last */
    int32_t rows[2];
    int32_t response;     /* index of the map of factors */
    int32_t transmission; /* index of the table */
    int32_t projection;   /* index of the projection to read or write */
} emt_exposure;

/* The share of each voxel's photons that leaves the body, in units of 1 / 65535. It is known on
 * lines at i = first[0] + n * step[0], and likewise j, and interpolated between them. */
typedef struct {
    const uint16_t *values; /* [tables][lines[0]][lines[1]][nz], padded; or NULL */
    int32_t first[2], step[2], lines[2];
} emt_transmission;

/* A blur has its own taps at each pixel of a "frame", which is the detector with 2 * margin more
 * pixels on every side: [2 * radius + 1][frame's columns], the same for its rows, and then both
 * again for the adjoint. Tap t of pixel p weighs pixel p + t - radius. */
typedef struct {
    int32_t nx, ny, nz;     /* images are [nx][ny][nz] */
    int32_t rows, columns;  /* projections and responses are [rows][columns] */
    int32_t margin;         /* the largest radius of a blur */
    const int32_t *support; /* [nx][ny][2]: the first k to use, and one past the last */
    const float *responses;
    const float *taps; /* padded */
    emt_transmission transmission;
    emt_kernel kernel;
    int threads;
} emt_voxel_model;

/* The floats of scratch memory, aligned to 64 bytes, that a call with `count` exposures needs. */
size_t emt_voxel_scratch(const emt_voxel_model *model, int count, int forward);

/* Overwrite the projections. The exposures are sorted by projection, and each has at least one. */
void emt_voxel_forward(const emt_voxel_model *model, const emt_exposure *exposures, int count,
                       const float *image, float *projections, float *scratch);

/* The adjoint, for the planes first_x <= i < end_x, which are all that `slab` holds. It adds to
 * `slab` or overwrites it. */
void emt_voxel_back(const emt_voxel_model *model, const emt_exposure *exposures, int count,
                    const float *projections, float *slab, int first_x, int end_x, int add,
                    float *scratch);

/* ---- Rays ---- */

typedef struct {
    const float *values; /* padded */
    int32_t shape[3];
} emt_volume;

/* Rays (a, b), in the index coordinates of a volume. Each starts at start[0] + a * start[1] +
 * b * start[2], and has its direction likewise. */
typedef struct {
    double start[3][3], direction[3][3];
} emt_bundle;

/* How to fill one table of transmissions. Along each ray, the attenuation is summed in `steps`
 * strides of its direction. A table's entry (m, n, k) then lies on ray (a / w, b / w), so many
 * strides from its start, where these four are linear forms of (m, n, k, 1). */
typedef struct {
    emt_bundle rays;
    double a[4], b[4], w[4], strides[4];
    int32_t count[2], steps;
} emt_table_plan;

/* `metric` takes a step in the index of `mu` to mm. `mu` has a border of zeros, and neither it nor
 * a plan has more than 2^24 points. Returns 0 if it runs out of memory. */
int emt_transmissions(const emt_volume *mu, const double metric[3][3], const emt_table_plan *plans,
                      int count, uint16_t *tables, const int32_t shape[3], emt_kernel kernel,
                      int threads);

/* Line integrals in mm, by Joseph's method, with attenuation from the ray's start on. Pixel (column
 * a, row b) of a projection is the sum over its `per_projection` bundles. */
typedef struct {
    int32_t shape[3]; /* of the image, with fewer than 2^31 voxels */
    int32_t rows, columns, per_projection;
    double metric[3][3];
    const float *mu; /* on the image's grid, padded; or NULL */
    emt_kernel kernel;
    int threads;
} emt_ray_model;

/* The image is padded. `spans` has the columns to compute of each projection: first, and end. */
void emt_ray_forward(const emt_ray_model *model, const emt_bundle *bundles, const int32_t *spans,
                     int count, const float *image, float *projections);

/* Add the adjoint to the planes first_x <= i < end_x, which are all that `slab` holds. */
void emt_ray_back(const emt_ray_model *model, const emt_bundle *bundles, int count,
                  const float *projections, float *slab, int first_x, int end_x);

/* ---- PET ---- */

/* Planes of an image from bounds[0] on. One thread takes bounds[n] <= i < bounds[n + 1]. */
typedef struct {
    float *values;
    const int32_t *bounds;
    int count;
} emt_slabs;

/* The transaxial path of one bin in one view. It takes steps first <= n < end along axis `along`,
 * and is then at offset + n * slope on the other, and (n - middle) * pace of its length on. */
typedef struct {
    float offset, slope, middle, pace;
    float step_mm, climb; /* the tangent of a line's tilt is its rise times the climb */
    int32_t along, first, end;
} emt_path;

/* Parallel lines above a path, one ring apart. In planes of the image, the lowest has its middle at
 * `height`, and rises so much from end to end. Line n is in sinogram plane + n * plane_step. */
typedef struct {
    float height, rise;
    int32_t plane, plane_step, count;
} emt_lor_group;

/* Time of flight, in units of the furthest that it misplaces a point: a mm, and a bin's width. */
typedef struct {
    float per_mm, bin;
} emt_timing;

typedef struct {
    int32_t shape[3];
    int32_t per_ring;     /* planes of the image from one ring to the next; at least 2 */
    int32_t planes, bins; /* sinograms are [view][planes][bins], and paths are [view][bins] */
    int32_t group_count;
    const emt_lor_group *groups;
    int32_t time_bins; /* 0, or the length of an axis of the sinograms, before the planes */
    emt_timing timing;
    emt_kernel kernel;
    int threads;
} emt_sinogram_model;

/* The floats of scratch memory, aligned to 64 bytes, for so many planes of constant i. */
size_t emt_sinogram_scratch(const emt_sinogram_model *model, int planes);

/* Line integrals in mm, by Joseph's method. The adjoint adds to the slabs. */
void emt_sinogram_forward(const emt_sinogram_model *model, const emt_path *paths, int views,
                          const float *image, float *sinograms, float *scratch);
void emt_sinogram_back(const emt_sinogram_model *model, const emt_path *paths, int views,
                       const float *sinograms, const emt_slabs *slabs, float *scratch);

/* Events, dealt in turn to a few "views". A call takes the columns first <= column < end. */
typedef struct {
    const double (*crystals)[3]; /* in the index coordinates of the image */
    const int32_t *pairs;        /* [columns][views][2] */
    int64_t views, columns, first, end;
    const int16_t
        *times; /* [columns][views]: half bins from the middle towards the second; or NULL */
    emt_timing timing;
} emt_events;

/* The floats of scratch memory for so many planes of constant i, in so many parts. */
size_t emt_events_scratch(const emt_ray_model *model, int planes, int parts);

/* `data` is [count][columns], and only the columns within each view's span are written. */
void emt_events_forward(const emt_ray_model *model, const emt_events *events, const int64_t *views,
                        const int64_t *spans, int count, const float *image, float *data,
                        float *scratch);
void emt_events_back(const emt_ray_model *model, const emt_events *events, const int64_t *views,
                     int count, const float *data, const emt_slabs *slabs, float *scratch);

typedef struct {
    double in_image[3], in_body[3]; /* in index coordinates */
    double from_centre[3];          /* in mm, from the middle of the support */
    double face[3];                 /* its normal, scaled by its area and its efficiency */
} emt_crystal;

/* Back-project the sensitivity of the lines from some crystals to all before them, if they come
 * within the radius of the centre. `mu` is padded, and on the body's grid; or NULL. */
void emt_pairs_back(const emt_ray_model *model, const emt_crystal *crystals, int first_crystal,
                    int end_crystal, double radius_mm, const emt_ray_model *body, const float *mu,
                    const emt_slabs *slabs, float *scratch);

/* ---- Steps of EM ---- */

/* Rows of `size` bins, one for each view. A bin's mean is gain * projected + background, and its
 * gain is its view's factor times its efficiency. */
typedef struct {
    const float *counts, *factors;
    const float *background;   /* or NULL */
    const float *efficiencies; /* a few rows, of which view v has row heads[v] */
    const int64_t *heads;
    size_t size, period; /* a row of efficiencies has `period` bins, and is repeated */
    float floor;
} emt_counts;

/* Turn projected values into gain * (counts / mean - less). Where the mean is at most the floor,
 * the ratio is 0. Row n of `projected` and less[n] are of view views[n]. */
void emt_em_ratio(const emt_counts *data, float *projected, const int64_t *views, const float *less,
                  size_t count, int threads);

/* Multiply the image by correction / sensitivity, wherever the sensitivity is positive. */
void emt_em_update(float *image, const float *correction, const float *sensitivity, size_t size,
                   int threads);

/* The gradient is weight * likelihood + offset - beta * prior. `offset` may be NULL.
 * A voxel's step is length * gradient * inverse * min(voxel + least_scale, ceiling). */
typedef struct {
    const float *likelihood, *offset, *prior, *ceiling, *inverse;
    float weight, beta, length, momentum, least_scale;
} emt_ascent;

/* A step from `ahead` gives the new image, and momentum the new `ahead`. Both stay positive. */
void emt_ascend(const emt_ascent *step, float *image, float *ahead, size_t size, int threads);

/* total[n] = parts[0][n] + parts[1][n] + ..., in that order. `total` may be parts[0]. */
void emt_sum(float *total, const float *const *parts, size_t count, size_t size, int threads);

/* The median of each 3 x 3 x 3 block of a volume, whose shape is 2 more than that of `medians`. */
void emt_median(const emt_volume *volume, float *medians, emt_kernel kernel, int threads);

typedef struct {
    int32_t shape[3], radii[3];
    const float *taps[3];
    emt_kernel kernel;
    int threads;
} emt_filter;

/* Filter the planes first_x <= i < end_x of an image that is mirrored beyond its sides. `planes` is
 * padded, and starts at i = first_held. Returns 0 if it runs out of memory. */
int emt_filter_slab(const emt_filter *filter, const float *planes, int first_held, float *slab,
                    int first_x, int end_x);

#endif
