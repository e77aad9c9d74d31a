#include "clusters.h"

#include <stdlib.h>

enum { NEIGHBOURS = 18 };

static void neighbour_steps(const int32_t shape[3], int32_t steps[NEIGHBOURS])
{
    int count = 0;
    for (int i = -1; i <= 1; i++)
        for (int j = -1; j <= 1; j++)
            for (int k = -1; k <= 1; k++) {
                const int apart = i * i + j * j + k * k;
                if (apart == 1 || apart == 2) steps[count++] = (i * shape[1] + j) * shape[2] + k;
            }
}

/* Sums the cluster about a place, and clears it. A weight is positive until it has been counted. */
static double drain(double *weights, int32_t place, const int32_t *steps, int32_t *stack)
{
    double sum = weights[place];
    weights[place] = 0;
    stack[0] = place;
    for (int32_t top = 1; top > 0;) {
        const int32_t at = stack[--top];
        for (int n = 0; n < NEIGHBOURS; n++) {
            const int32_t next = at + steps[n];
            sum += weights[next];
            stack[top] = next;
            top += weights[next] > 0;
            weights[next] = 0;
        }
    }
    return sum;
}

int emt_largest_clusters(const emt_maps *maps, double threshold, int by_mass, double *largest)
{
    const size_t box = (size_t)maps->shape[0] * maps->shape[1] * maps->shape[2];
    const size_t room = (size_t)maps->voxels + 1;
    double *weights = calloc(box, sizeof *weights);
    int32_t *above = malloc(2 * room * sizeof *above), steps[NEIGHBOURS];
    const int done = weights && above;
    neighbour_steps(maps->shape, steps);
    for (int32_t map = 0; done && map < maps->maps; map++) {
        const double *values = maps->values + (size_t)map * maps->voxels;
        int32_t count = 0;
        for (int32_t voxel = 0; voxel < maps->voxels; voxel++) {
            above[count] = voxel;
            count += maps->sign * values[voxel] > threshold;
        }
        for (int32_t n = 0; n < count; n++)
            weights[maps->places[above[n]]] =
                by_mass ? maps->sign * values[above[n]] - threshold : 1;
        largest[map] = 0;
        for (int32_t n = 0; n < count; n++) {
            const int32_t place = maps->places[above[n]];
            const double sum = weights[place] > 0 ? drain(weights, place, steps, above + room) : 0;
            largest[map] = sum > largest[map] ? sum : largest[map];
        }
    }
    free(weights);
    free(above);
    return done;
}
