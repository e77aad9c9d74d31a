/* What one point scatters to every detector, while the other photon goes straight to one. */
#include "scatter.h"
#include "simd/simd.h"

/* `row` is detector a's. `profile` has the activity on the way to it, in time bins from the point,
 * and starts `margin` bins before that. */
static void scatter_to_partners(const emt_scatter *scatter, const scatter_ways *ways, int a,
                                float strength, const float *profile, int margin, int length,
                                float *row)
{
    int times = scatter->times;
    float steps = 0.5f * (float)(scatter->angle_count - 1);
    for (int b = 0; b < scatter->detector_count; b += LANES) {
        vfloat place = v_set(steps), cell[4];
        for (int axis = 0; axis < 3; axis++)
            place = v_fma(v_load(ways->directions[axis] + b),
                          v_set(-steps * ways->directions[axis][a]), place);
        place = v_min(v_max(place, v_set(0)), v_set(2 * steps));
        vfloat whole = v_whole(place), rest = place - whole;
        uint32_t offsets[LANES];
        v_store_offsets(offsets, 4 * whole, 4 * (uint32_t)(scatter->angle_count - 1));
        v_read_cells(scatter->angles, offsets, cell);
        vfloat depth = v_fma(rest, cell[3], cell[2]) * v_load(ways->depths + b);
        vfloat weight = v_fma(rest, cell[1], cell[0]) * v_load(ways->solid_angles + b) *
                        (strength * v_exp_minus(depth));
        if (!times) {
            v_store(row + b, v_load(row + b) + weight);
            continue;
        }
        vfloat start =
            v_fma(ways->lengths[a] - v_load(ways->lengths + b), v_set(0.5f / scatter->time_step),
                  v_set((float)margin - 0.5f * (float)(times - 1)));
        float weights[LANES], starts[LANES];
        v_store(weights, weight), v_store(starts, start);
        for (int lane = 0; lane < LANES; lane++) {
            if (!(weights[lane] > 0 && starts[lane] >= 0 && starts[lane] < (float)(length - times)))
                continue;
            int first = (int)starts[lane];
            float later = weights[lane] * (starts[lane] - (float)first);
            float *bins = row + (size_t)(b + lane) * times;
            for (int time = 0; time < times; time += LANES) {
                const float *from = profile + first + time;
                vfloat sum = v_fma(v_load(from), v_set(weights[lane] - later), v_load(bins + time));
                v_store(bins + time, v_fma(v_load(from + 1), v_set(later), sum));
            }
        }
    }
}
