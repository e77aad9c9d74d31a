#ifndef EMITOMO_BLUR_LOOPS_H
#define EMITOMO_BLUR_LOOPS_H

#include "blur.h"
#include "simd/simd.h"

/* Two vectors of two rows at a time, so that one sum need not wait for another. */
static void run_blur(const blur *job)
{
    const int radius = job->radius, taps = 2 * radius + 1, end_row = job->end_row;
    const int first = job->first_column, end = job->end_column;
    const ptrdiff_t stride = job->stride, rows = job->rows, columns = job->columns;
    for (int row = job->first_row; row < end_row; row += 2)
        for (int column = first - radius; column < end + radius; column += 2 * LANES) {
            const int next = row + 1 < end_row; /* a last odd row is made twice */
            const float *from = job->pixels + (row - radius) * stride + column;
            const float *weight = job->row_taps + row;
            vfloat sums[4] = {v_set(0), v_set(0), v_set(0), v_set(0)};
            for (int t = 0; t < taps; t++, from += stride, weight += rows)
                for (int n = 0; n < 4; n++)
                    sums[n] = v_fma(v_set(weight[n / 2 * next]),
                                    v_load(from + n / 2 * next * stride + n % 2 * LANES), sums[n]);
            for (int n = 0; n < 4; n++)
                v_store(job->spare + (row + n / 2 * next) * stride + column + n % 2 * LANES,
                        sums[n]);
        }
    for (int row = job->first_row; row < end_row; row += 2)
        for (int column = first; column < end; column += 2 * LANES) {
            const int next = row + 1 < end_row;
            const float *from = job->spare + row * stride + column - radius;
            const float *weights = job->column_taps + column;
            vfloat sums[4] = {v_set(0), v_set(0), v_set(0), v_set(0)};
            for (int t = 0; t < taps; t++, from++, weights += columns)
                for (int n = 0; n < 4; n++)
                    sums[n] = v_fma(v_load(weights + n % 2 * LANES),
                                    v_load(from + n / 2 * next * stride + n % 2 * LANES), sums[n]);
            for (int n = 0; n < 4; n++)
                v_store(job->pixels + (row + n / 2 * next) * stride + column + n % 2 * LANES,
                        sums[n]);
        }
}

#endif
