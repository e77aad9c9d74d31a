/* Shares rays among threads, with no atomics. Forward, a thread owns a column of pixels. Back, it
 * owns a slab of planes and takes the rays in order. */
#include <stdlib.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"

static ray ray_of(const emt_bundle *bundle, int a, int b)
{
    ray line = {.length = __builtin_inf()};
    for (int n = 0; n < 3; n++) {
        line.start[n] = bundle->start[0][n] + a * bundle->start[1][n] + b * bundle->start[2][n];
        line.direction[n] =
            bundle->direction[0][n] + a * bundle->direction[1][n] + b * bundle->direction[2][n];
    }
    return line;
}

void emt_ray_forward(const emt_ray_model *model, const emt_bundle *bundles, const int32_t *spans,
                     int count, const float *image, float *projections)
{
    const target *kernels = emt_target(model->kernel);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
#pragma omp for schedule(dynamic, 8) collapse(2) nowait
        for (ptrdiff_t view = 0; view < count; view++)
            for (int column = 0; column < model->columns; column++) {
                int wanted = column >= spans[2 * view] && column < spans[2 * view + 1];
                for (int row = 0; row < model->rows; row++) {
                    float sum = 0;
                    for (int n = 0; wanted && n < model->per_projection; n++) {
                        ray line = ray_of(bundles + view * model->per_projection + n, column, row);
                        sum += kernels->integrate(model, &line, image);
                    }
                    projections[(view * model->rows + row) * model->columns + column] = sum;
                }
            }
        set_float_mode(mode);
    }
}

void emt_ray_back(const emt_ray_model *model, const emt_bundle *bundles, int count,
                  const float *projections, float *slab, int first_x, int end_x)
{
    const target *kernels = emt_target(model->kernel);
    ptrdiff_t planes = end_x - first_x, plane_size = (ptrdiff_t)model->shape[1] * model->shape[2];
#pragma omp parallel for num_threads(emt_team(model->threads))
    for (int part = 0; part < model->threads; part++) {
        int first = first_x + (int)(planes * part / model->threads);
        int end = first_x + (int)(planes * (part + 1) / model->threads);
        uint64_t mode = flush_denormals();
        for (ptrdiff_t view = 0; view < count && first < end; view++)
            for (int column = 0; column < model->columns; column++)
                for (int row = 0; row < model->rows; row++) {
                    float value = projections[(view * model->rows + row) * model->columns + column];
                    for (int n = 0; value != 0 && n < model->per_projection; n++) {
                        ray line = ray_of(bundles + view * model->per_projection + n, column, row);
                        kernels->spread(model, &line, value, slab + (first - first_x) * plane_size,
                                        first, end);
                    }
                }
        set_float_mode(mode);
    }
}

int emt_transmissions(const emt_volume *mu, const double metric[3][3], const emt_table_plan *plans,
                      int count, uint16_t *tables, const int32_t shape[3], emt_kernel kernel,
                      int threads)
{
    size_t most = 0, size = (size_t)shape[0] * shape[1] * shape[2];
    for (const emt_table_plan *plan = plans; plan < plans + count; plan++) {
        size_t points = (size_t)plan->count[0] * plan->count[1] * (plan->steps + 1);
        if (points > most) most = points;
    }
    int failed = 0;
#pragma omp parallel num_threads(emt_team(threads)) reduction(| : failed)
    {
        uint64_t mode = flush_denormals();
        float *sums = calloc(most + EMT_PADDING, sizeof(float));
        failed = !sums;
#pragma omp for schedule(dynamic) nowait
        for (int n = 0; n < count; n++)
            if (sums)
                emt_target(kernel)->transmission_table(mu, metric, plans + n, sums,
                                                       tables + n * size, shape);
        free(sums);
        set_float_mode(mode);
    }
    return !failed;
}
