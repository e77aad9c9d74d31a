/* Divides the work on sheets among threads. */
#include <omp.h>
#include <string.h>

#include "denormals.h"
#include "target.h"
#include "targets.h"
#include "team.h"

/* Going back, a tile stays in the second-level cache while it takes all the views. */
enum { TILE_FLOATS = 128 * 1024 };

static ptrdiff_t frame_stride(const emt_sheet_model *model)
{
    return emt_aligned(frame_columns(model) + 2 * EMT_MAX_SPLAT + EMT_PADDING) | EMT_LINE_ALIGNMENT;
}

/* The next part of some memory, or NULL if there is none and its parts are only counted. */
static void *take(float *memory, size_t *used, ptrdiff_t count, size_t bytes_each)
{
    size_t start = *used;
    *used += (size_t)emt_aligned((ptrdiff_t)((size_t)count * bytes_each / sizeof(float)) + 1);
    return memory ? memory + start : NULL;
}

/* Gives the floats that it takes. */
static size_t lay_out(const emt_sheet_model *model, float *memory, sheet_tile *tile)
{
    ptrdiff_t length = emt_aligned(model->lattice.length), lines = model->most_lines + EMT_PADDING;
    ptrdiff_t room = (model->most_taps + 2 * EMT_LINE_ALIGNMENT) * MOST_STRIP;
    ptrdiff_t sheets = model->most_sheets + 1, rows = frame_rows(model),
              stride = frame_stride(model);
    size_t used = 0, word = sizeof(float);
    tile->model = model;
    /* An odd number of cache lines keeps a strip's columns out of each other's sets. */
    tile->sheet_stride = length | EMT_LINE_ALIGNMENT;
    tile->heads = take(memory, &used, sheets * (stride + EMT_MAX_SPLAT), word);
    tile->offsets = take(memory, &used, sheets, word);
    tile->has_lines = take(memory, &used, sheets, 1);
    tile->next = take(memory, &used, lines, word);
    tile->places = take(memory, &used, lines, word);
    tile->weights = take(memory, &used, lines, word);
    tile->sorted = take(memory, &used, lines + sheets, sizeof(sheet_line));
    tile->parts = take(memory, &used, sheets, sizeof(sheet_part));
    tile->sheet = take(memory, &used, stride * tile->sheet_stride, word);
    take(memory, &used, room, word);
    tile->points = take(memory, &used, length * MOST_STRIP + 2 * room, word);
    tile->pixels = take(memory, &used, rows * MOST_STRIP + room, word);
    tile->canvas = take(memory, &used, 2 * rows * stride + EMT_PADDING, word);
    return used;
}

size_t emt_sheet_scratch(const emt_sheet_model *model)
{
    return lay_out(model, NULL, &(sheet_tile){0});
}

static sheet_tile own_tile(const emt_sheet_model *model, float *scratch)
{
    sheet_tile tile = {0};
    lay_out(model, scratch + (size_t)omp_get_thread_num() * emt_sheet_scratch(model), &tile);
    return tile;
}

static int block_of(const emt_sheet_model *model, int plane)
{
    int block = 0;
    while (model->bounds[block + 1] <= plane)
        block++;
    return block;
}

/* Where a line's memory starts and ends, if it has any. */
static int64_t start_of(const emt_lattice *lattice, ptrdiff_t line)
{
    emt_run run = lattice->runs[line];
    return run.offset + (lattice->packed ? run.first & -EMT_LINE_ALIGNMENT : 0);
}

static int64_t end_of(const emt_lattice *lattice, ptrdiff_t line)
{
    emt_run run = lattice->runs[line];
    return run.offset + (lattice->packed ? emt_aligned(run.end) : lattice->length);
}

static void project_view(const sheet_tile *tile, const emt_patches *patches, int n, int back)
{
    const emt_sheet_model *model = tile->model;
    const sheet_target *kernels = emt_target(model->kernel)->sheets;
    const int32_t *exposures = model->view_exposures + patches->views[n];
    float *own = patches->buffer + patches->starts[(ptrdiff_t)n * model->blocks + tile->block];
    for (int e = exposures[0]; e < exposures[1]; e++)
        (back ? kernels->sheets_back : kernels->sheets_forward)(tile, model->exposures + e, own);
}

void emt_sheets_forward(const emt_sheet_model *model, const float *packed, int first_plane,
                        int end_plane, const emt_patches *patches, float *scratch)
{
    int first = block_of(model, first_plane), last = block_of(model, end_plane - 1);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        sheet_tile tile = own_tile(model, scratch);
        tile.packed = (float *)packed, tile.lines[1] = model->lattice.lines;
        tile.origin = start_of(&model->lattice, (ptrdiff_t)first_plane * model->lattice.lines);
#pragma omp for collapse(2) schedule(dynamic) nowait
        for (int block = first; block <= last; block++)
            for (int n = 0; n < patches->count; n++) {
                tile.block = block;
                tile.planes[0] = model->bounds[block], tile.planes[1] = model->bounds[block + 1];
                project_view(&tile, patches, n, 0);
            }
        set_float_mode(mode);
    }
}

static void zero_tile(const sheet_tile *tile)
{
    const emt_lattice *lattice = &tile->model->lattice;
    for (ptrdiff_t i = tile->planes[0]; i < tile->planes[1]; i++) {
        int64_t first = start_of(lattice, i * lattice->lines + tile->lines[0]);
        int64_t end = end_of(lattice, i * lattice->lines + tile->lines[1] - 1);
        memset(tile->packed + (first - tile->origin), 0, (size_t)(end - first) * sizeof(float));
    }
}

void emt_sheets_back(const emt_sheet_model *model, float *packed, int first_plane, int end_plane,
                     const emt_patches *patches, int add, float *scratch)
{
    const emt_lattice *lattice = &model->lattice;
    int first = block_of(model, first_plane), blocks = block_of(model, end_plane - 1) + 1 - first;
    int64_t origin = start_of(lattice, (ptrdiff_t)first_plane * lattice->lines);
    int64_t floats = start_of(lattice, (ptrdiff_t)end_plane * lattice->lines - 1) - origin;
    int for_threads = model->threads > 1 ? (4 * model->threads + blocks - 1) / blocks : 1;
    int parts = least(most((int)(floats / blocks / TILE_FLOATS) + 1, for_threads), lattice->lines);
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        sheet_tile tile = own_tile(model, scratch);
        tile.packed = packed, tile.origin = origin;
#pragma omp for collapse(2) schedule(dynamic) nowait
        for (int turn = 0; turn < parts; turn++)
            for (int block = first; block < first + blocks; block++) {
                /* The middle has the most work, and so goes first. */
                int part = parts / 2 + (turn % 2 ? -(turn + 1) / 2 : turn / 2);
                tile.block = block;
                tile.planes[0] = most(model->bounds[block], first_plane);
                tile.planes[1] = least(model->bounds[block + 1], end_plane);
                tile.lines[0] = (int)((int64_t)lattice->lines * part / parts);
                tile.lines[1] = (int)((int64_t)lattice->lines * (part + 1) / parts);
                if (!add) zero_tile(&tile);
                for (int n = 0; n < patches->count; n++)
                    project_view(&tile, patches, n, 1);
            }
        set_float_mode(mode);
    }
}

size_t emt_turn_scratch(const emt_turn *turn)
{
    ptrdiff_t longest =
        emt_aligned(most(turn->source.length, turn->to.length)) + EMT_LINE_ALIGNMENT;
    ptrdiff_t points = turn->overlaps ? turn->source.lines * emt_aligned(turn->source.length) : 0;
    return (size_t)(TURNED_PLANES * (2 * longest + points));
}

void emt_turn_planes(const emt_turn *turn, const float *from, float *to, float *scratch,
                     emt_kernel kernel, int threads)
{
    const sheet_target *kernels = emt_target(kernel)->sheets;
    int group = turn->overlaps ? TURNED_PLANES : 1;
#pragma omp parallel num_threads(emt_team(threads))
    {
        uint64_t mode = flush_denormals();
        float *own = scratch + (size_t)omp_get_thread_num() * emt_turn_scratch(turn);
#pragma omp for schedule(dynamic) nowait
        for (int plane = turn->first_plane; plane < turn->end_plane; plane += group)
            kernels->turn_planes(turn, from, to, plane, least(group, turn->end_plane - plane), own);
        set_float_mode(mode);
    }
}

void emt_sheet_transmissions(const emt_sheet_model *model, const emt_volume *mu,
                             const double metric[3][3], const emt_sheet_rays *rays, int first,
                             int end, uint16_t *tables)
{
#pragma omp parallel for num_threads(emt_team(model->threads)) collapse(2) schedule(dynamic, 8)
    for (int e = first; e < end; e++)
        for (int row = 0; row < table_rows(model); row++)
            emt_target(model->kernel)
                ->sheets->sheet_transmissions(model, model->exposures + e, mu, metric, rays + e,
                                              row, tables);
}

void emt_sheet_views(const emt_sheet_model *model, const emt_patches *patches, float *projections,
                     int back, float *scratch)
{
    const sheet_target *kernels = emt_target(model->kernel)->sheets;
    ptrdiff_t pixels = (ptrdiff_t)model->rows * model->columns;
#pragma omp parallel num_threads(emt_team(model->threads))
    {
        uint64_t mode = flush_denormals();
        float *frames = own_tile(model, scratch).canvas;
#pragma omp for schedule(dynamic) nowait
        for (int n = 0; n < patches->count; n++)
            kernels->sheet_view(model, patches, n, projections + n * pixels, frames,
                                frame_stride(model), back);
        set_float_mode(mode);
    }
}
