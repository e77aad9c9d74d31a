/* A weighted sum of runs of floats, which is a convolution along any axis. */
#include <string.h>

#include "simd/simd.h"

static void weigh_runs(const float *const *runs, const float *weights, int count, float *out,
                       size_t length)
{
    for (size_t n = 0; n < length; n += LANES) {
        vfloat sum = v_set(0);
        for (int run = 0; run < count; run++)
            sum = v_fma(v_load(runs[run] + n), v_set(weights[run]), sum);
        if (n + LANES <= length)
            v_store(out + n, sum);
        else
            memcpy(out + n, &sum, (length - n) * sizeof(float));
    }
}
