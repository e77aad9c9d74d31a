/* Shares the voxel-driven projector's work among threads, with no atomics.
 *
 * Forward, a thread owns a band of one projection and takes the tiles in order. Back, it owns a
 * tile and takes the exposures in order. Every sum thus has one order, whatever the threads. */
#include <omp.h>
#include <string.h>

#include "denormals.h"
#include "targets.h"
#include "team.h"
#include "tile.h"

enum { TILE_FLOATS = TILE_X * TILE_Y * (TILE_Z + MAX_LANES) };

static int smaller(int a, int b) { return a < b ? a : b; }
static int pieces(int length, int piece) { return (length + piece - 1) / piece; }

/* Each thread has a frame. Then come the canvases: forward one a thread, back one an exposure. */
size_t emt_voxel_scratch(const emt_voxel_model *model, int count, int forward)
{
    size_t canvases = forward ? model->threads : count;
    return model->threads * emt_frame_size(model) + canvases * emt_canvas_size(model, forward);
}

static float *own_frame(const emt_voxel_model *model, float *scratch)
{
    return scratch + omp_get_thread_num() * emt_frame_size(model);
}

static float *canvas_memory(const emt_voxel_model *model, float *scratch, int index, int forward)
{
    return scratch + model->threads * emt_frame_size(model) +
           index * emt_canvas_size(model, forward);
}

static ptrdiff_t count_tiles(const emt_voxel_model *model, int planes)
{
    return (ptrdiff_t)pieces(planes, TILE_X) * pieces(model->ny, TILE_Y) *
           pieces(model->nz, TILE_Z);
}

/* A tile of a slab of the image, in place. Returns 0 if all of it is outside the support. */
static int find_tile(const emt_voxel_model *model, float *slab, int first_x, int end_x,
                     ptrdiff_t index, tile *box)
{
    int along_y = pieces(model->ny, TILE_Y), along_z = pieces(model->nz, TILE_Z);
    int i = first_x + (int)(index / along_z / along_y) * TILE_X;
    int j = (int)(index / along_z % along_y) * TILE_Y, k = (int)(index % along_z) * TILE_Z;
    *box = (tile){
        .first = {i, j, k},
        .end = {smaller(i + TILE_X, end_x), smaller(j + TILE_Y, model->ny),
                smaller(k + TILE_Z, model->nz)},
        .voxels = slab + ((ptrdiff_t)(i - first_x) * model->ny + j) * model->nz + k,
        .stride_x = (ptrdiff_t)model->ny * model->nz,
        .stride_y = model->nz,
        .support = model->support,
        .ny = model->ny,
    };
    for (int x = i; x < box->end[0]; x++)
        for (int y = j; y < box->end[1]; y++) {
            const int32_t *run = model->support + 2 * ((ptrdiff_t)x * model->ny + y);
            if (run[0] < run[1] && run[0] < box->end[2] && run[1] > k) return 1;
        }
    return 0;
}

/* The same box in zeroed private memory, with room after each line. */
static tile private_tile(const tile *box, float memory[TILE_FLOATS])
{
    tile own = *box;
    own.voxels = memory;
    own.stride_y = (pieces(box->end[2] - box->first[2], MAX_LANES) + 1) * MAX_LANES;
    own.stride_x = TILE_Y * own.stride_y;
    memset(memory, 0, sizeof(float) * TILE_X * own.stride_x);
    return own;
}

static void copy_tile(const tile *to, const tile *from)
{
    for (int i = 0; i < to->end[0] - to->first[0]; i++)
        for (int j = 0; j < to->end[1] - to->first[1]; j++)
            memcpy(to->voxels + i * to->stride_x + j * to->stride_y,
                   from->voxels + i * from->stride_x + j * from->stride_y,
                   sizeof(float) * (to->end[2] - to->first[2]));
}

static void splat_image(const emt_voxel_model *model, const canvas *on, const float *image)
{
    _Alignas(64) float memory[TILE_FLOATS];
    ptrdiff_t size = (ptrdiff_t)model->nx * model->ny * model->nz;
    for (ptrdiff_t index = 0, count = count_tiles(model, model->nx); index < count; index++) {
        tile box;
        if (!find_tile(model, (float *)image, 0, model->nx, index, &box)) continue;
        ptrdiff_t end =
            (box.end[0] - 1) * box.stride_x + (box.end[1] - 1) * box.stride_y + box.end[2];
        if (end + MAX_LANES > size) { /* the kernels would read past the image */
            tile own = private_tile(&box, memory);
            copy_tile(&own, &box);
            box = own;
        }
        emt_target(model->kernel)->splat(on, &box);
    }
}

/* Project one of `bands` bands of columns, for the exposures of one projection. */
static void forward_band(const emt_voxel_model *model, const emt_exposure *exposures, int count,
                         const float *image, float *projections, int band, int bands,
                         float *scratch)
{
    int low = model->columns, high = 0;
    for (int n = 0; n < count; n++) {
        low = smaller(low, exposures[n].columns[0]);
        if (exposures[n].columns[1] > high) high = exposures[n].columns[1];
    }
    int first = band == 0 ? 0 : low + (high - low) * band / bands;
    int end = band == bands - 1 ? model->columns : low + (high - low) * (band + 1) / bands;
    float *projection =
        projections + (ptrdiff_t)exposures->projection * model->rows * model->columns;
    for (ptrdiff_t row = 0; row < model->rows; row++)
        memset(projection + row * model->columns + first, 0, sizeof(float) * (end - first));
    float *memory = canvas_memory(model, scratch, omp_get_thread_num(), 1);
    for (int n = 0; n < count; n++) {
        canvas on;
        if (!emt_canvas_open(&on, model, exposures + n, first, end, memory)) continue;
        emt_canvas_clear(&on);
        splat_image(model, &on, image);
        emt_canvas_add_to(&on, projections, own_frame(model, scratch));
    }
}

void emt_voxel_forward(const emt_voxel_model *model, const emt_exposure *exposures, int count,
                       const float *image, float *projections, float *scratch)
{
    if (count == 0) return;
    int views = exposures[count - 1].projection + 1;
    int bands =
        model->threads == 1 ? 1 : smaller(pieces(2 * model->threads, views), model->columns);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        /* The quick upright views come last, so that the threads finish close together. */
        for (int upright = 0; upright < 2; upright++) {
#pragma omp for schedule(dynamic) collapse(2) nowait
            for (int first = 0; first < count; first++)
                for (int band = 0; band < bands; band++) {
                    int projection = exposures[first].projection, end = first + 1;
                    if (first > 0 && exposures[first - 1].projection == projection) continue;
                    if (emt_is_upright(exposures + first) != upright) continue;
                    while (end < count && exposures[end].projection == projection)
                        end++;
                    forward_band(model, exposures + first, end - first, image, projections, band,
                                 bands, scratch);
                }
        }
        set_float_mode(mode);
    }
}

void emt_voxel_back(const emt_voxel_model *model, const emt_exposure *exposures, int count,
                    const float *projections, float *slab, int first_x, int end_x, int add,
                    float *scratch)
{
    canvas canvases[EMT_MAX_BATCH];
    int in_use[EMT_MAX_BATCH];
    ptrdiff_t tiles = count_tiles(model, end_x - first_x);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
#pragma omp for schedule(dynamic)
        for (int n = 0; n < count; n++) {
            in_use[n] = emt_canvas_open(canvases + n, model, exposures + n, 0, model->columns,
                                        canvas_memory(model, scratch, n, 0));
            if (in_use[n])
                emt_canvas_fill_from(canvases + n, projections, own_frame(model, scratch));
        }
        _Alignas(64) float memory[TILE_FLOATS];
#pragma omp for schedule(dynamic) nowait
        for (ptrdiff_t index = 0; index < tiles; index++) {
            tile box;
            int supported = find_tile(model, slab, first_x, end_x, index, &box);
            tile sums = private_tile(&box, memory);
            if (add) copy_tile(&sums, &box);
            for (int n = 0; n < count && supported; n++)
                if (in_use[n]) emt_target(model->kernel)->sample(canvases + n, &sums);
            copy_tile(&box, &sums);
        }
        set_float_mode(mode);
    }
}
