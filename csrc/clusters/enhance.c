/* The threshold falls from the peak, and clusters grow and merge. A cluster's share of the
 * integral is settled only when its size changes. Each voxel names its cluster outright, and the
 * smaller of two that merge is renamed, so the usual voxel needs no search and no branch. */
#include "clusters.h"

#include <math.h>
#include <stdlib.h>

enum { LEVELS = 4096, LEVELS_PER_UNIT = 64 };

typedef struct {
    double gathered, best; /* the integral so far, and its most valuable voxel's lead on that */
    int32_t size, last, level;
} cluster;

typedef struct {
    int32_t *names, *earlier; /* by place: its cluster or 0, and the member that came before it */
    double *leads;            /* by place, if the whole map is wanted */
    cluster *clusters;
    int32_t *order, starts[LEVELS + 2];
    uint16_t *levels;
    double cubes[LEVELS + 1]; /* the integral of height^2 up to each level */
} workspace;

/* Lists the places by rising level. Returns the highest. */
static int sort_by_level(const emt_maps *maps, const double *values, workspace *work)
{
    double peak = 0;
#pragma omp simd reduction(max : peak)
    for (int32_t n = 0; n < maps->voxels; n++)
        peak = maps->sign * values[n] > peak ? maps->sign * values[n] : peak;
    const double per_unit = fmin(LEVELS_PER_UNIT, LEVELS / peak), scale = maps->sign * per_unit;
    const int top = (int)fmin(fmax(peak * per_unit + 0.5, 0), LEVELS);
    int32_t count = 0, *positive = work->order + maps->voxels;
    for (int32_t n = 0; n < maps->voxels; n++) {
        const double level = values[n] * scale + 0.5, kept = level > 0 ? level : 0;
        const int whole = (int)(kept < top ? kept : top);
        work->levels[count] = (uint16_t)whole;
        positive[count] = maps->places[n];
        count += whole > 0;
    }
    for (int level = 0; level <= top + 1; level++)
        work->starts[level] = 0;
    for (int32_t n = 0; n < count; n++)
        work->starts[work->levels[n]]++;
    work->cubes[0] = 0;
    for (int level = 1; level <= top + 1; level++)
        work->starts[level] += work->starts[level - 1];
    for (int level = 1; level <= top; level++)
        work->cubes[level] = (double)level * level * level / (3 * per_unit * per_unit * per_unit);
    for (int32_t n = count; n-- > 0;)
        work->order[--work->starts[work->levels[n]]] = positive[n];
    return top;
}

static inline void settle(cluster *own, int level, const double *cubes)
{
    if (own->level != level) own->gathered += sqrt(own->size) * (cubes[own->level] - cubes[level]);
    own->level = level;
}

static int32_t merge(workspace *work, int32_t a, int32_t b, int level)
{
    const int32_t kept = work->clusters[a].size < work->clusters[b].size ? b : a;
    cluster *large = work->clusters + kept, *small = work->clusters + (a + b - kept);
    settle(large, level, work->cubes);
    settle(small, level, work->cubes);
    const double shift = small->gathered - large->gathered;
    int32_t first = 0;
    for (int32_t place = small->last; place; place = work->earlier[first = place]) {
        work->names[place] = kept;
        if (work->leads) work->leads[place] += shift;
    }
    work->earlier[first] = large->last;
    large->last = small->last;
    large->size += small->size;
    large->best = fmax(large->best, small->best + shift);
    small->size = 0;
    return kept;
}

/* Returns the number of clusters that there have been. */
static int32_t grow(workspace *work, int top, const int32_t shape[3])
{
    const int32_t row = shape[2], plane = shape[1] * row;
    const int32_t steps[6] = {-1, 1, -row, row, -plane, plane};
    int32_t count = 0, *names = work->names;
    for (int level = top; level > 0; level--)
        for (int32_t n = work->starts[level]; n < work->starts[level + 1]; n++) {
            const int32_t place = work->order[n];
            int32_t name = 0;
            uint32_t least = UINT32_MAX; /* of the names less one, so that 0 wraps round */
            for (int side = 0; side < 6; side++) {
                const int32_t other = names[place + steps[side]];
                name = other > name ? other : name;
                least = (uint32_t)other - 1 < least ? (uint32_t)other - 1 : least;
            }
            if (!name)
                work->clusters[name = ++count] = (cluster){.level = level};
            else if (least + 1 != (uint32_t)name)
                for (int side = 0; side < 6; side++) {
                    const int32_t other = names[place + steps[side]];
                    name = other && other != name ? merge(work, name, other, level) : name;
                }
            cluster *own = work->clusters + name;
            settle(own, level, work->cubes);
            names[place] = name;
            work->earlier[place] = own->last;
            own->last = place;
            own->size++;
            if (work->leads) work->leads[place] = -own->gathered;
        }
    return count;
}

static void enhance_map(const emt_maps *maps, const double *values, workspace *work, double *out)
{
    const int32_t count = grow(work, sort_by_level(maps, values, work), maps->shape);
    double most = 0;
    for (cluster *own = work->clusters + 1; own <= work->clusters + count; own++) {
        settle(own, 0, work->cubes);
        most = own->size ? fmax(most, own->gathered + own->best) : most;
    }
    *out = most;
    for (int32_t n = 0; work->leads && n < maps->voxels; n++) {
        const int32_t place = maps->places[n], name = work->names[place];
        out[n] = name ? work->clusters[name].gathered + work->leads[place] : 0;
    }
    for (int32_t n = 0; n < maps->voxels; n++)
        work->names[maps->places[n]] = 0;
}

int emt_enhance(const emt_maps *maps, int whole, double *out)
{
    const size_t box = (size_t)maps->shape[0] * maps->shape[1] * maps->shape[2];
    const size_t voxels = (size_t)maps->voxels;
    workspace work = {
        .names = calloc(box, sizeof *work.names),
        .earlier = malloc(box * sizeof *work.earlier),
        .leads = whole ? malloc(box * sizeof *work.leads) : NULL,
        .clusters = malloc((voxels + 1) * sizeof *work.clusters),
        .order = malloc(2 * voxels * sizeof *work.order),
        .levels = malloc(voxels * sizeof *work.levels),
    };
    const int done = work.names && work.earlier && (work.leads || !whole) && work.clusters &&
                     work.order && work.levels;
    for (int32_t map = 0; done && map < maps->maps; map++)
        enhance_map(maps, maps->values + map * voxels, &work, out + map * (whole ? voxels : 1));
    free(work.names);
    free(work.earlier);
    free(work.leads);
    free(work.clusters);
    free(work.order);
    free(work.levels);
    return done;
}
