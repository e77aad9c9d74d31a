/* The C kernels. They keep no state and trust their caller to have checked every size.
 * Each gives the same bits for any number of threads. */
#ifndef EMITOMO_H
#define EMITOMO_H

#include <stddef.h>
#include <stdint.h>

typedef enum { EMT_PORTABLE, EMT_AVX2, EMT_AVX512 } emt_kernel;

/* Whether this build has the kernel and this processor can run it. */
int emt_kernel_available(emt_kernel kernel);

/* One pinhole in one view.
 *
 * `column`, `row` and `depth` are linear forms of the voxel index (i, j, k, 1). The voxel lands at
 * pixel (column / depth, row / depth) with weight 1 / depth^2. All else in a pinhole's response
 * depends on the ray's direction alone, so it is a factor per pixel. */
typedef struct {
    double column[4], row[4], depth[4];
    double split_depth[3]; /* along each axis, a voxel is cut in ceil(split_depth / depth) parts */
    double near_depth;     /* voxels nearer than this are not seen */
    int32_t columns[2];    /* the pixels to work on: first, and one past the last */
    int32_t rows[2];
    int32_t response;   /* index of the map of factors */
    int32_t projection; /* index of the projection to read or write */
} emt_exposure;

enum {
    EMT_MAX_SPLIT = 32,
    EMT_MAX_PIXELS = 4090, /* a side; beyond it, float cannot hold an offset into the detector */
    EMT_MAX_BATCH = 128,   /* exposures in one back-projection */
};

typedef struct {
    int32_t nx, ny, nz;     /* images are [nx][ny][nz] */
    int32_t rows, columns;  /* projections and responses are [rows][columns] */
    const int32_t *support; /* [nx][ny][2]: the first k to use, and one past the last */
    const float *responses;
    emt_kernel kernel;
    int threads;
} emt_pinhole;

/* The number of floats of scratch memory for one exposure. Align the memory to 64 bytes. */
size_t emt_pinhole_scratch(const emt_pinhole *model, int forward);

/* Overwrite the projections. The exposures are sorted by projection, each projection has at least
 * one, and `scratch` has room for one exposure a thread. */
void emt_pinhole_forward(const emt_pinhole *model, const emt_exposure *exposures, int count,
                         const float *image, float *projections, float *scratch);

/* The adjoint, for the planes first_x <= i < end_x, which are all that `slab` holds. It adds to
 * `slab` or overwrites it. `scratch` has room for every exposure. */
void emt_pinhole_back(const emt_pinhole *model, const emt_exposure *exposures, int count,
                      const float *projections, float *slab, int first_x, int end_x, int add,
                      float *scratch);

/* Turn projected values p into factor * counts / (factor * p), or 0 where the denominator is at
 * most `floor`. Row n of `projected` goes with row views[n] of `counts` and with that factor. */
void emt_em_ratio(float *projected, const float *counts, const float *factors, const int64_t *views,
                  size_t count, size_t size, float floor, int threads);

/* Multiply the image by correction / sensitivity, wherever the sensitivity is positive. */
void emt_em_update(float *image, const float *correction, const float *sensitivity, size_t size,
                   int threads);

/* total[n] = parts[0][n] + parts[1][n] + ..., in that order. `total` may be parts[0]. */
void emt_sum(float *total, const float *const *parts, size_t count, size_t size, int threads);

#endif
