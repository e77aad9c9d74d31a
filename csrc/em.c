/* The element-wise steps of EM and of gradient ascent. In NumPy they would be the serial part of
 * every subset. */
#include <string.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"

enum { BLOCK = 4096 };

void emt_em_ratio(const emt_counts *data, float *projected, const int64_t *views, const float *less,
                  size_t count, int threads)
{
    size_t repeats = data->size / data->period;
#pragma omp parallel num_threads(emt_team(threads))
    {
        uint64_t mode = flush_denormals();
#pragma omp for
        for (size_t part = 0; part < count * repeats; part++) {
            size_t size = data->period, row = part / repeats, view = (size_t)views[row];
            size_t start = view * data->size + part % repeats * size;
            float factor = data->factors[view], floor = data->floor, taken = less[row];
            float *restrict values = projected + part * size;
            const float *counts = data->counts + start;
            const float *efficiencies = data->efficiencies + data->heads[view] * size;
            const float *background = data->background ? data->background + start : NULL;
            for (size_t n = 0; n < size; n++) {
                float gain = factor * efficiencies[n];
                float mean = gain * values[n] + (background ? background[n] : 0.0f);
                float ratio = counts[n] / mean;
                values[n] = gain * ((mean > floor ? ratio : 0.0f) - taken);
            }
        }
        set_float_mode(mode);
    }
}

void emt_em_update(float *restrict image, const float *restrict correction,
                   const float *restrict sensitivity, size_t size, int threads)
{
#pragma omp parallel num_threads(emt_team(threads))
    {
        uint64_t mode = flush_denormals();
#pragma omp for
        for (size_t n = 0; n < size; n++) {
            float gain = correction[n] / sensitivity[n];
            image[n] *= sensitivity[n] > 0.0f ? gain : 1.0f;
        }
        set_float_mode(mode);
    }
}

static inline float smaller(float a, float b) { return a < b ? a : b; }
static inline float larger(float a, float b) { return a > b ? a : b; }

void emt_ascend(const emt_ascent *step, float *restrict image, float *restrict ahead, size_t size,
                int threads)
{
    /* A voxel at zero could leave a bin with counts and no mean, and so an infinite gradient. */
    const float least_after_step = 0.25f, least_ahead = 0.5f, most_rise = 3.0f;
#pragma omp parallel num_threads(emt_team(threads))
    {
        uint64_t mode = flush_denormals();
        const emt_ascent s = *step;
        const float *offset = s.offset ? s.offset : s.likelihood, has_offset = s.offset != NULL;
#pragma omp for simd
        for (size_t n = 0; n < size; n++) {
            float gradient =
                s.weight * s.likelihood[n] + has_offset * offset[n] - s.beta * s.prior[n];
            float scale = smaller(ahead[n] + s.least_scale, s.ceiling[n]);
            float rise = smaller(s.length * s.inverse[n] * gradient, most_rise);
            float moved = larger(ahead[n] + scale * rise, least_after_step * ahead[n]);
            ahead[n] = larger(moved + s.momentum * (moved - image[n]), least_ahead * moved);
            image[n] = moved;
        }
        set_float_mode(mode);
    }
}

void emt_sum(float *total, const float *const *parts, size_t count, size_t size, int threads)
{
#pragma omp parallel for num_threads(emt_team(threads))
    for (size_t first = 0; first < size; first += BLOCK) {
        size_t length = size - first < BLOCK ? size - first : BLOCK;
        float sums[BLOCK];
        memcpy(sums, parts[0] + first, length * sizeof(float));
        for (size_t part = 1; part < count; part++)
            for (size_t n = 0; n < length; n++)
                sums[n] += parts[part][first + n];
        memcpy(total + first, sums, length * sizeof(float));
    }
}

void emt_median(const emt_volume *volume, float *medians, emt_kernel kernel, int threads)
{
    ptrdiff_t nx = volume->shape[0] - 2, ny = volume->shape[1] - 2, nz = volume->shape[2] - 2;
#pragma omp parallel for num_threads(emt_team(threads)) collapse(2)
    for (ptrdiff_t i = 0; i < nx; i++)
        for (ptrdiff_t j = 0; j < ny; j++)
            emt_target(kernel)->median(volume, volume->values + (i * (ny + 2) + j) * (nz + 2),
                                       medians + (i * ny + j) * nz);
}
