/* A separable filter. Each plane is filtered along x, y and z in turn while it is in the cache. */
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"

/* Beyond its ends, a line goes on as its mirror image. */
static ptrdiff_t mirrored(ptrdiff_t index, ptrdiff_t count)
{
    index = (index % (2 * count) + 2 * count) % (2 * count);
    return index < count ? index : 2 * count - 1 - index;
}

static void filter_plane(const emt_filter *filter, const float *planes, int first_held, int i,
                         float *out, float *scratch)
{
    const target *kernels = emt_target(filter->kernel);
    ptrdiff_t ny = filter->shape[1], nz = filter->shape[2], radius = filter->radii[2];
    float *line = scratch + ny * nz + EMT_PADDING + radius;
    const float *runs[2 * EMT_MAX_FILTER + 1];
    for (int t = 0; t <= 2 * filter->radii[0]; t++)
        runs[t] =
            planes + (mirrored(i + t - filter->radii[0], filter->shape[0]) - first_held) * ny * nz;
    kernels->weigh(runs, filter->taps[0], 2 * filter->radii[0] + 1, scratch, ny * nz);
    for (ptrdiff_t j = 0; j < ny; j++, out += nz) {
        for (int t = 0; t <= 2 * filter->radii[1]; t++) {
            ptrdiff_t at = j + t - filter->radii[1];
            runs[t] = scratch + (at >= 0 && at < ny ? at : mirrored(at, ny)) * nz;
        }
        kernels->weigh(runs, filter->taps[1], 2 * filter->radii[1] + 1, line, nz);
        for (int k = 0; k < radius; k++)
            line[-1 - k] = line[mirrored(-1 - k, nz)], line[nz + k] = line[mirrored(nz + k, nz)];
        for (int t = 0; t <= 2 * radius; t++)
            runs[t] = line + t - radius;
        kernels->weigh(runs, filter->taps[2], 2 * radius + 1, out, nz);
    }
}

int emt_filter_slab(const emt_filter *filter, const float *planes, int first_held, float *slab,
                    int first_x, int end_x)
{
    size_t size = (size_t)filter->shape[1] * filter->shape[2];
    int failed = 0;
#pragma omp parallel num_threads(emt_team(filter->threads)) reduction(| : failed)
    {
        uint64_t mode = flush_denormals();
        size_t floats = size + filter->shape[2] + 2 * (EMT_MAX_FILTER + EMT_PADDING);
        float *scratch = calloc(floats, sizeof(float));
        failed = !scratch;
#pragma omp for nowait
        for (int i = first_x; i < end_x; i++)
            if (scratch)
                filter_plane(filter, planes, first_held, i, slab + (i - first_x) * size, scratch);
        free(scratch);
        set_float_mode(mode);
    }
    return !failed;
}
