#include "scatter.h"

#include <math.h>
#include <omp.h>
#include <stdlib.h>
#include <string.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"

/* The ways of so many points stay in the cache while every detector uses them. */
enum { BLOCK = 64, PARTS_OF_A_WAY = 6 };

/* The image at a place, or -1 outside it. */
static inline float sample(const float *image, const int32_t shape[3], const float place[3])
{
    size_t first = 0, rows = (size_t)shape[2], planes = rows * shape[1];
    float rest[3];
    for (int axis = 0; axis < 3; axis++) {
        if (!(place[axis] >= 0 && place[axis] < (float)(shape[axis] - 1))) return -1;
        int whole = (int)place[axis];
        first = first * shape[axis] + whole;
        rest[axis] = place[axis] - (float)whole;
    }
    float sum = 0;
    for (int n = 0; n < 4; n++) {
        const float *pair = image + first + n / 2 * planes + n % 2 * rows;
        float weight = (n / 2 ? rest[0] : 1 - rest[0]) * (n % 2 ? rest[1] : 1 - rest[1]);
        sum += weight * (pair[0] + rest[2] * (pair[1] - pair[0]));
    }
    return sum;
}

/* Along a way. With a `profile`, which starts at the point, each step goes into its time bins. */
static float integral(const emt_scatter *scatter, const float *image, const float *point,
                      const scatter_ways *ways, int detector, float *profile)
{
    float sum = 0;
    for (float along = 0.5f; along < ways->lengths[detector]; along++) {
        float place[3];
        for (int axis = 0; axis < 3; axis++)
            place[axis] = point[axis] + along * ways->directions[axis][detector];
        float value = sample(image, scatter->shape, place);
        if (value < 0) break;
        sum += value;
        if (!profile || value == 0) continue;
        int at = (int)(along / scatter->time_step * EMT_SCATTER_PHASES);
        const float *restrict taps = scatter->taps + at % EMT_SCATTER_PHASES * EMT_SCATTER_RUN;
        float *restrict bins = profile + at / EMT_SCATTER_PHASES - (EMT_SCATTER_RUN / 2 - 1);
        for (int tap = 0; tap < EMT_SCATTER_RUN; tap++)
            bins[tap] += value * taps[tap];
    }
    return sum;
}

static scatter_ways ways_in(const float *parts, int count)
{
    return (scatter_ways){.directions = {parts, parts + count, parts + 2 * count},
                          .lengths = parts + 3 * count,
                          .solid_angles = parts + 4 * count,
                          .depths = parts + 5 * count};
}

static void find_ways(const emt_scatter *scatter, const float *point, float *parts)
{
    int count = scatter->detector_count;
    scatter_ways ways = ways_in(parts, count);
    for (int n = 0; n < count; n++) {
        const float *detector = scatter->detectors + 5 * n;
        float x = detector[0] - point[0], y = detector[1] - point[1], z = detector[2] - point[2];
        float length = sqrtf(x * x + y * y + z * z + 1e-12f);
        float facing = (x * detector[3] + y * detector[4]) / length;
        float way[] = {x / length, y / length, z / length, length,
                       facing > 0 ? facing / (length * length) : 0};
        for (int part = 0; part < 5; part++)
            parts[part * count + n] = way[part];
        parts[5 * count + n] = integral(scatter, scatter->mu, point, &ways, n, NULL);
    }
}

int emt_single_scatter(const emt_scatter *scatter)
{
    int count = scatter->detector_count, times = scatter->times;
    const int32_t *shape = scatter->shape;
    int margin = times + EMT_SCATTER_RUN, length = 2 * margin;
    if (times) length += (int)(hypot(hypot(shape[0], shape[1]), shape[2]) / scatter->time_step);
    size_t per_point = (size_t)PARTS_OF_A_WAY * count,
           per_row = (size_t)count * (times ? times : 1);
    size_t per_thread = (size_t)length + 2 * EMT_SCATTER_RUN;
    float *block = malloc((BLOCK * per_point + scatter->threads * per_thread) * sizeof(float));
    if (!block) return 0;
    const target *vectors = emt_target(scatter->kernel);
#pragma omp parallel num_threads(emt_team(scatter->threads))
    {
        uint64_t mode = flush_denormals();
        float *profile = block + BLOCK * per_point + omp_get_thread_num() * per_thread;
        for (int first = 0; first < scatter->point_count; first += BLOCK) {
            int held = scatter->point_count - first < BLOCK ? scatter->point_count - first : BLOCK;
            const float *points = scatter->points + 4 * (size_t)first;
#pragma omp for schedule(dynamic)
            for (int n = 0; n < held; n++)
                find_ways(scatter, points + 4 * n, block + n * per_point);
#pragma omp for schedule(dynamic, 4)
            for (int a = 0; a < count; a++)
                for (int n = 0; n < held; n++) {
                    scatter_ways ways = ways_in(block + n * per_point, count);
                    if (times) memset(profile, 0, length * sizeof(float));
                    float emitted = integral(scatter, scatter->activity, points + 4 * n, &ways, a,
                                             times ? profile + margin : NULL);
                    if (!(emitted > 0)) continue;
                    float strength = points[4 * n + 3] * ways.solid_angles[a] *
                                     expf(-ways.depths[a]) * (times ? 1 : emitted);
                    vectors->scatter(scatter, &ways, a, strength, profile, margin, length,
                                     scatter->pairs + a * per_row);
                }
        }
        set_float_mode(mode);
    }
    free(block);
    return 1;
}
