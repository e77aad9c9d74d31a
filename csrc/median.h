/* The median of 27 voxels, by forgetful selection: of more than half the values, neither the least
 * nor the greatest can be the median, so both are dropped and the next value is taken in. */
#include <string.h>

#include "emitomo.h"
#include "simd/simd.h"

INLINE void order(vfloat *low, vfloat *high)
{
    vfloat least = v_min(*low, *high);
    *high = v_max(*low, *high), *low = least;
}

static void median_line(const emt_volume *volume, const float *corner, float *medians)
{
    ptrdiff_t stride_y = volume->shape[2], stride_x = stride_y * volume->shape[1];
    int count = volume->shape[2] - 2;
    for (int k = 0; k < count; k += LANES) {
        vfloat x[27];
        for (int n = 0; n < 27; n++)
            x[n] = v_load(corner + n / 9 * stride_x + n / 3 % 3 * stride_y + n % 3 + k);
#pragma GCC unroll 13
        for (int first = 0; first < 13; first++) { /* the candidates are x[first] to x[14] */
#pragma GCC unroll 14
            for (int n = first + 1; n <= 14; n++)
                order(x + first, x + n);
#pragma GCC unroll 14
            for (int n = first + 1; n < 14; n++)
                order(x + n, x + 14);
            if (first < 12) x[14] = x[15 + first];
        }
        memcpy(medians + k, x + 13, sizeof(float) * (count - k < LANES ? count - k : LANES));
    }
}
