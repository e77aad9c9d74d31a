/* The share of the annihilations at a point that fall in a time bin: a Gaussian, integrated over
 * the bin. Distances along the line are in units of the timing's reach. */
#pragma once
#include "simd/simd.h"

/* The normal distribution's integral from 0 to 3.2 x, to within 0.0007. It rises to exactly 1/2 at
 * x = 1 and stays there, so the bins add up to the whole. */
INLINE vfloat share_up_to(vfloat x)
{
    x = v_min(v_max(x, v_set(-1)), v_set(1));
    vfloat square = x * x, sum = v_fma(square, v_set(-0.2619325f), v_set(1.2209874f));
    sum = v_fma(sum, square, v_set(-2.4552836f));
    sum = v_fma(sum, square, v_set(2.8233674f));
    sum = v_fma(sum, square, v_set(-2.1002448f));
    return x * v_fma(sum, square, v_set(1.2731065f));
}

/* Rounding must not make a share negative. */
INLINE vfloat share_between(vfloat below, vfloat above) { return v_max(above - below, v_set(0)); }
