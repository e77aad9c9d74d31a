#ifndef EMITOMO_BLUR_LOOPS_H
#define EMITOMO_BLUR_LOOPS_H

#include "blur.h"
#include "simd/simd.h"

/* Two vectors at a time, so that one sum need not wait for the other. */
static void run_blur(const blur *job)
{
    int radius = job->radius, taps = 2 * radius + 1;
    ptrdiff_t stride = job->stride;
    for (int row = job->first_row; row < job->end_row; row++)
        for (int column = job->first_column - radius; column < job->end_column + radius;
             column += 2 * LANES) {
            const float *from = job->pixels + (row - radius) * stride + column;
            const float *weight = job->row_taps + row;
            vfloat a = v_set(0), b = a;
            for (int t = 0; t < taps; t++, from += stride, weight += job->rows) {
                a = v_fma(v_set(*weight), v_load(from), a);
                b = v_fma(v_set(*weight), v_load(from + LANES), b);
            }
            v_store(job->spare + row * stride + column, a);
            v_store(job->spare + row * stride + column + LANES, b);
        }
    for (int row = job->first_row; row < job->end_row; row++)
        for (int column = job->first_column; column < job->end_column; column += 2 * LANES) {
            const float *from = job->spare + row * stride + column - radius;
            const float *weights = job->column_taps + column;
            vfloat a = v_set(0), b = a;
            for (int t = 0; t < taps; t++, from++, weights += job->columns) {
                a = v_fma(v_load(weights), v_load(from), a);
                b = v_fma(v_load(weights + LANES), v_load(from + LANES), b);
            }
            v_store(job->pixels + row * stride + column, a);
            v_store(job->pixels + row * stride + column + LANES, b);
        }
}

#endif
