/* What one pair of voxels adds to a prior, or to its derivatives at each of the two. */
#include <float.h>

#include "prior.h"
#include "simd/simd.h"

/* The first three are constants wherever this is inlined, so each case gets its own loops. */
typedef struct {
    emt_potential potential;
    emt_derivative derivative;
    int linked;
    float gamma, epsilon;
} pair_rule;

/* The terms are scale * own and scale * other, and a value is all in the first. The caller
 * multiplies as it adds. */
typedef struct {
    vfloat scale, own, other;
} pair_terms;

INLINE vfloat v_abs(vfloat x) { return (vfloat)((vint)x & INT32_MAX); }

/* (a - b)^2 / 2 */
INLINE pair_terms quadratic(pair_rule rule, vfloat a, vfloat b, vfloat weight)
{
    if (rule.derivative == EMT_HESSIAN_DIAGONAL) return (pair_terms){weight, v_set(1), v_set(1)};
    if (rule.derivative == EMT_GRADIENT) return (pair_terms){weight, a - b, b - a};
    return (pair_terms){weight * (a - b), (a - b) * 0.5f, v_set(0)};
}

/* (a - b)^2 / (a + b + gamma |a - b| + epsilon). Only ratios are squared, so any scale will do. */
INLINE pair_terms relative_difference(pair_rule rule, vfloat a, vfloat b, vfloat weight)
{
    float least = rule.epsilon > FLT_MIN ? rule.epsilon : FLT_MIN; /* makes 0 of 0 / 0 */
    vfloat difference = a - b;
    vfloat divisor = v_fma(v_set(rule.gamma), v_abs(difference), (a + least) + b);
    if (rule.derivative == EMT_HESSIAN_DIAGONAL) {
        vfloat inverse = 1.0f / divisor;
        vfloat own = (b + b + rule.epsilon) * inverse, other = (a + a + rule.epsilon) * inverse;
        weight += weight;
        return (pair_terms){inverse, weight * own * own, weight * other * other};
    }
    vfloat ratio = difference / divisor, weighted = weight * ratio;
    if (rule.derivative == EMT_VALUE) return (pair_terms){weighted, difference, v_set(0)};
    vfloat shared = v_fma(v_set(-rule.gamma), v_abs(ratio), v_set(2));
    return (pair_terms){weighted, shared - ratio, -(shared + ratio)};
}
