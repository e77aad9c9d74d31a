/* The element-wise steps of EM. In NumPy they would be the serial part of every subset. */
#include "denormals.h"
#include "emitomo.h"

void emt_em_ratio(float *restrict projected, const float *restrict counts,
                  const float *restrict factors, size_t views, size_t size, float floor,
                  int threads)
{
#pragma omp parallel num_threads(threads)
    {
        uint64_t mode = flush_denormals();
#pragma omp for
        for (size_t view = 0; view < views; view++) {
            float factor = factors[view];
            for (size_t n = view * size; n < (view + 1) * size; n++) {
                float expected = factor * projected[n];
                float ratio = factor * (counts[n] / expected);
                projected[n] = expected > floor ? ratio : 0.0f;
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
