/* A thin vector layer, so that a kernel is written once and compiled for each instruction set.
 *
 * Each target defines `vfloat` and `vint`, of LANES elements, which take C's arithmetic operators,
 * and the same v_* functions. portable.h describes them. A "cell" is four adjacent floats. */
#ifndef EMITOMO_SIMD_H
#define EMITOMO_SIMD_H

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

#if defined(EMT_TARGET_AVX512)
#include "avx512.h"
#define TARGETED(name) name##_avx512
#elif defined(EMT_TARGET_AVX2)
#include "avx2.h"
#define TARGETED(name) name##_avx2
#else
#include "portable.h"
#define TARGETED(name) name##_portable
#endif

typedef uint16_t vshort __attribute__((vector_size(2 * LANES)));

/* The first lanes of x, and zeros. */
INLINE vfloat v_first(int count, vfloat x)
{
    return v_where_less(v_lane_numbers(), v_set((float)count), x);
}

/* From a, at 0, to b, at 1. */
INLINE vfloat v_mix(vfloat a, vfloat b, vfloat at) { return v_fma(at, b - a, a); }

INLINE float v_sum(vfloat x)
{
    vfloat parts[4] = {x, x, x, x};
    transpose(parts);
    x = (parts[0] + parts[1]) + (parts[2] + parts[3]);
    float sum = x[0];
    for (int lane = 4; lane < LANES; lane += 4)
        sum += x[lane];
    return sum;
}

/* exp(-x) for x >= 0, to within 1e-5: a short series for x / 64, squared six times. */
INLINE vfloat v_exp_minus(vfloat x)
{
    vfloat y = v_min(x, v_set(32)) * (-1.0f / 64), sum = v_set(1.0f / 24);
    sum = v_fma(sum, y, v_set(1.0f / 6));
    sum = v_fma(sum, y, v_set(0.5f));
    sum = v_fma(v_fma(sum, y, v_set(1)), y, v_set(1));
    for (int n = 0; n < 6; n++)
        sum *= sum;
    return sum;
}

#endif
