/* Shares a sinogram's paths among threads, with no atomics. Forward, a thread owns a run of paths.
 * Back, it owns a slab of planes and takes the paths in order. */
#include <omp.h>
#include <string.h>

#include "denormals.h"
#include "path.h"
#include "targets.h"
#include "team.h"

static size_t plane_size(const emt_sinogram_model *model)
{
    return (size_t)model->shape[1] * model->per_ring * row_width(model);
}

static size_t own_size(const emt_sinogram_model *model)
{
    size_t lines = whole_vectors(model->planes) + WIDEST * (model->group_count + 1);
    return untimed_size(model) + whole_vectors(model->group_count) + model->time_bins * lines;
}

static size_t bins_of_view(const emt_sinogram_model *model)
{
    return (size_t)(model->time_bins ? model->time_bins : 1) * model->planes * model->bins;
}

/* Each thread has memory of its own. Then comes the packed image. */
size_t emt_sinogram_scratch(const emt_sinogram_model *model, int planes)
{
    return model->threads * own_size(model) + planes * plane_size(model);
}

static float *own_zeros(const emt_sinogram_model *model, float *scratch)
{
    return memset(scratch + omp_get_thread_num() * own_size(model), 0,
                  own_size(model) * sizeof(float));
}

/* Copy one plane of constant i between the image's layout and the packed one. */
static void exchange(const emt_sinogram_model *model, float *plane, float *packed, int to_packed)
{
    int width = row_width(model), nz = model->shape[2];
    if (to_packed) memset(packed, 0, plane_size(model) * sizeof(float));
    for (int j = 0; j < model->shape[1]; j++, plane += nz)
        for (int row = 0; row < model->per_ring; row++, packed += width)
            for (int k = row, n = 0; k < nz; k += model->per_ring, n++)
                if (to_packed)
                    packed[n] = plane[k];
                else
                    plane[k] = packed[n];
}

void emt_sinogram_forward(const emt_sinogram_model *model, const emt_path *paths, int views,
                          const float *image, float *sinograms, float *scratch)
{
    packed_slab packed = {scratch + model->threads * own_size(model), 0, model->shape[0]};
    size_t image_plane = (size_t)model->shape[1] * model->shape[2];
    size_t view_size = bins_of_view(model);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        float *own = own_zeros(model, scratch);
#pragma omp for
        for (int i = 0; i < model->shape[0]; i++)
            exchange(model, (float *)image + i * image_plane, packed.values + i * plane_size(model),
                     1);
#pragma omp for schedule(dynamic, 32) nowait
        for (ptrdiff_t n = 0; n < (ptrdiff_t)views * model->bins; n++)
            emt_target(model->kernel)
                ->integrate_path[model->time_bins > 0](
                    model, paths + n, &packed,
                    sinograms + n / model->bins * view_size + n % model->bins, own);
        set_float_mode(mode);
    }
}

void emt_sinogram_back(const emt_sinogram_model *model, const emt_path *paths, int views,
                       const float *sinograms, const emt_slabs *slabs, float *scratch)
{
    size_t image_plane = (size_t)model->shape[1] * model->shape[2];
    size_t view_size = bins_of_view(model);
#pragma omp parallel for num_threads(emt_team(model->threads)) schedule(dynamic)
    for (int part = 0; part < slabs->count; part++) {
        int skipped = slabs->bounds[part] - slabs->bounds[0];
        packed_slab packed = {scratch + emt_sinogram_scratch(model, skipped), slabs->bounds[part],
                              slabs->bounds[part + 1]};
        int planes = packed.end_x - packed.first_x;
        float *slab = slabs->values + skipped * image_plane, *own = own_zeros(model, scratch);
        uint64_t mode = flush_denormals();
        for (int i = 0; i < planes; i++)
            exchange(model, slab + i * image_plane, packed.values + i * plane_size(model), 1);
        for (ptrdiff_t n = 0; planes > 0 && n < (ptrdiff_t)views * model->bins; n++)
            emt_target(model->kernel)
                ->spread_path[model->time_bins > 0](
                    model, paths + n, sinograms + n / model->bins * view_size + n % model->bins,
                    &packed, own);
        for (int i = 0; i < planes; i++)
            exchange(model, slab + i * image_plane, packed.values + i * plane_size(model), 0);
        set_float_mode(mode);
    }
}
