/* The element-wise steps of EM. In NumPy they would be the serial part of every subset. */
#include <string.h>

#include "denormals.h"
#include "emitomo.h"

enum { BLOCK = 4096 };

void emt_em_ratio(float *projected, const float *counts, const float *factors, const int64_t *views,
                  size_t count, size_t size, float floor, int threads)
{
#pragma omp parallel num_threads(threads)
    {
        uint64_t mode = flush_denormals();
#pragma omp for
        for (size_t row = 0; row < count; row++) {
            float factor = factors[views[row]], *restrict values = projected + row * size;
            const float *restrict measured = counts + views[row] * size;
            for (size_t n = 0; n < size; n++) {
                float mean = factor * values[n], ratio = factor * (measured[n] / mean);
                values[n] = mean > floor ? ratio : 0.0f;
            }
        }
        set_float_mode(mode);
    }
}

void emt_em_update(float *restrict image, const float *restrict correction,
                   const float *restrict sensitivity, size_t size, int threads)
{
#pragma omp parallel num_threads(threads)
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

void emt_sum(float *total, const float *const *parts, size_t count, size_t size, int threads)
{
#pragma omp parallel for num_threads(threads)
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
