/* Lines between crystals. Forward, a thread owns a run of events. Back, it owns a slab of planes
 * and takes the events in order. */
#include <math.h>
#include <string.h>

#include "denormals.h"
#include "pages.h"
#include "targets.h"
#include "team.h"

static ray between(const double a[3], const double b[3])
{
    return (ray){{a[0], a[1], a[2]}, {b[0] - a[0], b[1] - a[1], b[2] - a[2]}, 1};
}

static ray event_line(const emt_events *events, ptrdiff_t column, ptrdiff_t view)
{
    const int32_t *pair = events->pairs + 2 * (column * events->views + view);
    return between(events->crystals[pair[0]], events->crystals[pair[1]]);
}

/* Gives NULL without time of flight. */
static const time_bin *event_bin(const emt_events *events, ptrdiff_t column, ptrdiff_t view,
                                 time_bin *bin)
{
    if (!events->times) return NULL;
    float half_bins = events->times[column * events->views + view];
    *bin = (time_bin){events->timing, 0.5f * half_bins * events->timing.bin};
    return bin;
}

size_t emt_events_scratch(const emt_ray_model *model, int planes, int parts)
{
    size_t ny = model->shape[1];
    return (planes * (2 * ny + 2) + 2 * ny * parts) * row_size(model);
}

static paged_slab paged(const emt_ray_model *model, float *plain, int first_x, int end_x,
                        float *scratch)
{
    int planes = end_x - first_x, ny = model->shape[1];
    book along_i = {scratch, first_x, planes, 0, ny};
    book along_j = {scratch + planes * page_size(model, &along_i), 0, ny, first_x, planes};
    return (paged_slab){{along_i, along_j}, plain, first_x, end_x};
}

/* Copy the voxels of one page to it, or add it to them. */
static void exchange(const emt_ray_model *model, const paged_slab *slab, int along, int page,
                     int to_page)
{
    const book *in = slab->along + along;
    size_t nz = model->shape[2], plane = model->shape[1] * nz, width = row_size(model);
    float *cells = in->values + page * page_size(model, in);
    if (to_page) memset(cells, 0, page_size(model, in) * sizeof(float));
    for (int row = 0; row < in->rows; row++) {
        float *restrict voxels =
            slab->plain + (along ? row * plane + page * nz : page * plane + row * nz);
        float *restrict second = cells + row * width + 3, *restrict first = second + width - 1;
        if (to_page)
            for (size_t k = 0; k < nz; k++)
                first[2 * k] = second[2 * k] = voxels[k];
        else
            for (size_t k = 0; k < nz; k++)
                voxels[k] += first[2 * k] + second[2 * k];
    }
}

/* A thread's planes, with empty pages. */
static paged_slab open_part(const emt_ray_model *model, const emt_slabs *slabs, int part,
                            float *scratch)
{
    int first = slabs->bounds[part], end = slabs->bounds[part + 1],
        before = first - slabs->bounds[0];
    scratch += emt_events_scratch(model, before, part);
    memset(scratch, 0, emt_events_scratch(model, end - first, 1) * sizeof(float));
    size_t plane_size = (size_t)model->shape[1] * model->shape[2];
    return paged(model, slabs->values + before * plane_size, first, end, scratch);
}

static void close_part(const emt_ray_model *model, const paged_slab *slab)
{
    for (int along = 0; along < 2; along++)
        for (int page = 0; page < slab->along[along].pages; page++)
            exchange(model, slab, along, page, 0);
}

void emt_events_forward(const emt_ray_model *model, const emt_events *events, const int64_t *views,
                        const int64_t *spans, int count, const float *image, float *data,
                        float *scratch)
{
    paged_slab whole = paged(model, (float *)image, 0, model->shape[0], scratch);
    const target *kernels = emt_target(model->kernel);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        for (int along = 0; along < 2; along++) {
#pragma omp for
            for (int page = 0; page < model->shape[along]; page++)
                exchange(model, &whole, along, page, 1);
        }
#pragma omp for schedule(dynamic, 16) nowait
        for (ptrdiff_t column = events->first; column < events->end; column++)
            for (ptrdiff_t n = 0; n < count; n++)
                if (column >= spans[2 * n] && column < spans[2 * n + 1]) {
                    ray line = event_line(events, column, views[n]);
                    time_bin room;
                    const time_bin *bin = event_bin(events, column, views[n], &room);
                    data[n * events->columns + column] =
                        kernels->integrate_line(model, &line, bin, &whole);
                }
        set_float_mode(mode);
    }
}

void emt_events_back(const emt_ray_model *model, const emt_events *events, const int64_t *views,
                     int count, const float *data, const emt_slabs *slabs, float *scratch)
{
    const target *kernels = emt_target(model->kernel);
#pragma omp parallel for num_threads(emt_team(model->threads)) schedule(dynamic)
    for (int part = 0; part < slabs->count; part++) {
        if (slabs->bounds[part] == slabs->bounds[part + 1]) continue;
        paged_slab own = open_part(model, slabs, part, scratch);
        uint64_t mode = flush_denormals();
        for (ptrdiff_t column = events->first; column < events->end; column++)
            for (ptrdiff_t n = 0; n < count; n++) {
                float value = data[n * events->columns + column];
                ray line = event_line(events, column, views[n]);
                time_bin room;
                const time_bin *bin = event_bin(events, column, views[n], &room);
                if (value != 0) kernels->spread_line(model, &line, bin, value, &own);
            }
        close_part(model, &own);
        set_float_mode(mode);
    }
}

static double dot(const double a[3], const double b[3])
{
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

void emt_pairs_back(const emt_ray_model *model, const emt_crystal *crystals, int first_crystal,
                    int end_crystal, double radius_mm, const emt_ray_model *body, const float *mu,
                    const emt_slabs *slabs, float *scratch)
{
    const target *kernels = emt_target(model->kernel);
#pragma omp parallel for num_threads(emt_team(model->threads)) schedule(dynamic)
    for (int part = 0; part < slabs->count; part++) {
        if (slabs->bounds[part] == slabs->bounds[part + 1]) continue;
        paged_slab own = open_part(model, slabs, part, scratch);
        uint64_t mode = flush_denormals();
        for (const emt_crystal *a = crystals + first_crystal; a < crystals + end_crystal; a++)
            for (const emt_crystal *b = crystals; b < a; b++) {
                ray way = between(a->from_centre, b->from_centre);
                double square = dot(way.direction, way.direction);
                double along = dot(way.start, way.direction);
                if ((dot(way.start, way.start) - radius_mm * radius_mm) * square >= along * along)
                    continue;
                double facing = dot(a->face, way.direction) * dot(b->face, way.direction);
                float value = (float)(fabs(facing) / (square * square));
                if (mu && value != 0) {
                    ray through = between(a->in_body, b->in_body);
                    value *= expf(-kernels->integrate(body, &through, mu));
                }
                ray line = between(a->in_image, b->in_image);
                if (value != 0) kernels->spread_line(model, &line, NULL, value, &own);
            }
        close_part(model, &own);
        set_float_mode(mode);
    }
}
