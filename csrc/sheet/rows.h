/* Resamples a sheet onto the detector's rows, with its transmissions, and the adjoint.
 * A strip of its columns is transposed first, so that the lanes share each row's weights. */
#include <math.h>

#include "lines.h"

/* For each target: its first source, and a weight for each source from there on. */
typedef struct {
    const float *entries;
    int taps;
} tap_table;

INLINE tap_table table_of(const emt_sheet_model *model, const emt_resampling *way, int back)
{
    return (tap_table){model->resampling_taps + way->start[back], way->taps[back]};
}

INLINE int takes_from(tap_table table, int target, const int sources[2])
{
    int first = (int)table.entries[(ptrdiff_t)target * (table.taps + 1)];
    return first < sources[1] && first + table.taps > sources[0];
}

/* Narrows the targets to those that take from the sources, which land at base + n * step. */
INLINE void narrow(int targets[2], tap_table table, const int sources[2], float base, float step,
                   float reach)
{
    float a = base + step * (float)sources[0], b = base + step * (float)(sources[1] - 1);
    float low = (a < b ? a : b) - reach, high = (a < b ? b : a) + reach + 1;
    int first =
        low > (float)targets[0] ? low < (float)targets[1] ? (int)low : targets[1] : targets[0];
    int end = high < (float)targets[1] ? high > (float)first ? (int)high : first : targets[1];
    while (first < end && !takes_from(table, first, sources))
        first++;
    while (first < end && !takes_from(table, end - 1, sources))
        end--;
    targets[0] = first, targets[1] = end;
}

/* What one sheet's resampling needs. */
typedef struct {
    const sheet_tile *tile;
    tap_table table;
    int points[2], rows[2];
    float *patch; /* at its first row and the strip's first column */
    ptrdiff_t patch_stride;
    int first_row;
    const uint16_t *transmissions; /* likewise, but at the frame's first row; or NULL */
    ptrdiff_t table_stride;
    float *columns; /* the strip's in the sheet */
} strip;

INLINE vfloat transmitted(const strip *at, int row, int vector, vfloat value)
{
    int shift = at->tile->model->row_shift, between = row & ((1 << shift) - 1);
    const uint16_t *entry = at->transmissions + (row >> shift) * at->table_stride + vector * LANES;
    vfloat share = v_load_u16(entry);
    if (between)
        share = v_mix(share, v_load_u16(entry + at->table_stride),
                      v_set((float)between / (float)(1 << shift)));
    return value * (share * (1.0f / UINT16_MAX));
}

/* `from` is [source][vectors]. */
INLINE void weigh_sources(tap_table table, int target, const float *from, const int vectors,
                          vfloat sums[STRIP_VECTORS])
{
    const float *entry = table.entries + (ptrdiff_t)target * (table.taps + 1);
    from += (ptrdiff_t)entry[0] * vectors * LANES;
    for (int v = 0; v < vectors; v++)
        sums[v] = v_load(from + v * LANES) * entry[1];
    for (int t = 1; t < table.taps; t++)
        for (int v = 0; v < vectors; v++)
            sums[v] = v_fma(v_load(from + (t * vectors + v) * LANES), v_set(entry[t + 1]), sums[v]);
}

INLINE void zero_around(float *values, const int range[2], int taps, int width)
{
    for (int n = 0; n < taps * width; n += LANES) {
        v_store(values + (range[0] - taps) * width + n, v_set(0));
        v_store(values + range[1] * width + n, v_set(0));
    }
}

INLINE void strip_to_rows(const strip *given, const int vectors)
{
    const strip at = *given;
    const int width = vectors * LANES;
    const ptrdiff_t stride = at.tile->sheet_stride;
    float *const points = at.tile->points;
    zero_around(points, at.points, at.table.taps, width);
    for (int v = 0; v < vectors; v++)
        for (int k = at.points[0]; k < at.points[1]; k += 4) {
            vfloat four[4];
            v_load_across(at.columns + v * LANES * stride + k, stride, four);
            for (int n = 0; n < 4; n++)
                v_store(points + (k + n) * width + v * LANES, four[n]);
        }
    for (int row = at.rows[0]; row < at.rows[1]; row++) {
        vfloat sums[STRIP_VECTORS];
        weigh_sources(at.table, row, points, vectors, sums);
        float *pixels = at.patch + (row - at.first_row) * at.patch_stride;
        for (int v = 0; v < vectors; v++) {
            vfloat sum = at.transmissions ? transmitted(&at, row, v, sums[v]) : sums[v];
            v_store(pixels + v * LANES, v_load(pixels + v * LANES) + sum);
        }
    }
}

INLINE void rows_to_strip(const strip *given, const int vectors)
{
    const strip at = *given;
    const int width = vectors * LANES;
    const ptrdiff_t stride = at.tile->sheet_stride;
    float *const pixels = at.tile->pixels, *const points = at.tile->points;
    zero_around(pixels, at.rows, at.table.taps, width);
    for (int row = at.rows[0]; row < at.rows[1]; row++)
        for (int v = 0; v < vectors; v++) {
            vfloat value = v_load(at.patch + (row - at.first_row) * at.patch_stride + v * LANES);
            v_store(pixels + row * width + v * LANES,
                    at.transmissions ? transmitted(&at, row, v, value) : value);
        }
    int whole[2] = {at.points[0] & -LANES, (at.points[1] + LANES - 1) & -LANES};
    zero_around(points, at.points, LANES, width);
    for (int k = at.points[0]; k < at.points[1]; k++) {
        vfloat sums[STRIP_VECTORS];
        weigh_sources(at.table, k, pixels, vectors, sums);
        for (int v = 0; v < vectors; v++)
            v_store(points + k * width + v * LANES, sums[v]);
    }
    for (int column = 0; column < width; column += 4)
        for (int k = whole[0]; k < whole[1]; k += LANES) {
            vfloat four[4];
            v_load_across(points + k * width + column, width, four);
            for (int n = 0; n < 4; n++)
                v_store(at.columns + (column + n) * stride + k, four[n]);
        }
}

INLINE void resample_strips(strip at, int columns, const int back)
{
    for (int left = (columns + LANES - 1) / LANES; left > 0; left -= STRIP_VECTORS) {
        if (left == 1)
            back ? rows_to_strip(&at, 1) : strip_to_rows(&at, 1);
        else if (left == 2)
            back ? rows_to_strip(&at, 2) : strip_to_rows(&at, 2);
        else if (left == 3)
            back ? rows_to_strip(&at, 3) : strip_to_rows(&at, 3);
        else
            back ? rows_to_strip(&at, 4) : strip_to_rows(&at, 4);
        if (left <= STRIP_VECTORS) break;
        at.patch += STRIP_VECTORS * LANES;
        at.columns += STRIP_VECTORS * LANES * at.tile->sheet_stride;
        if (at.transmissions) at.transmissions += STRIP_VECTORS * LANES;
    }
}

/* From a sheet's lines to the pixels of a patch, or back. */
INLINE void project_sheet(const sheet_tile *tile, int number, const emt_sheet *sheet,
                          const emt_patch *patch, float *pixels, ptrdiff_t stride, const int back)
{
    const emt_sheet_model *model = tile->model;
    sheet_part part = gather_part(tile, number, sheet, patch);
    if (!part.count) return;
    const emt_resampling *way = model->resamplings + sheet->resampling;
    strip at = {tile,
                table_of(model, way, back),
                {part.points[0], part.points[1]},
                {patch->row, patch->row + patch->rows},
                pixels + (part.columns[0] - patch->column),
                stride,
                patch->row,
                NULL,
                sheet->table_columns,
                tile->sheet};
    float reach = 0.5f * (1 + way->width + way->third), per_row = 1 / way->step;
    narrow(at.rows, table_of(model, way, 0), at.points, way->row, way->step, reach);
    if (at.rows[0] >= at.rows[1]) return;
    narrow(at.points, table_of(model, way, 1), at.rows, -way->row * per_row, per_row,
           reach * fabsf(per_row));
    if (at.points[0] >= at.points[1]) return;
    part.points[0] = at.points[0] & -LANES, part.points[1] = (at.points[1] + LANES - 1) & -LANES;

    int columns = part.columns[1] - part.columns[0];
    if (model->transmissions) {
        int first = part.columns[0] - sheet->table_column;
        if (first < 0 || first + columns > sheet->table_columns) return; /* the plan rules it out */
        at.transmissions = model->transmissions + sheet->table + first;
    }
    if (back) {
        resample_strips(at, columns, 1);
        move_lines(tile, &part, 1);
        return;
    }
    at.points[0] = part.points[0], at.points[1] = part.points[1];
    narrow(at.rows, at.table, at.points, way->row, way->step, reach);
    for (int column = 0; column < ((columns + LANES - 1) & -LANES); column++)
        for (int k = part.points[0]; k < part.points[1]; k += LANES)
            v_store(tile->sheet + column * tile->sheet_stride + k, v_set(0));
    move_lines(tile, &part, 0);
    resample_strips(at, columns, 0);
}

/* `patches` are the block's of the exposure's view. */
INLINE void project_exposure(const sheet_tile *tile, const emt_sheet_exposure *exposure,
                             float *patches, const int back)
{
    const emt_sheet_model *model = tile->model;
    int is_sorted = 0;
    for (int n = exposure->layers[0]; n < exposure->layers[1]; n++) {
        const emt_patch *patch = model->patches + (ptrdiff_t)n * model->blocks + tile->block;
        if (!patch->rows || !patch->columns) continue;
        if (!is_sorted++) sort_lines(tile, exposure);
        /* A row's last vector would overlap the next row, and wait for its store. */
        ptrdiff_t stride = back ? patch->columns : emt_aligned(patch->columns + LANES);
        float *own = patches + patch->offset, *pixels = back ? own : tile->canvas;
        if (!back) memset(pixels, 0, (size_t)(patch->rows * stride) * sizeof(float));
        for (int s = model->layers[n].sheets[0]; s < model->layers[n].sheets[1]; s++)
            if (tile->ends[s] > tile->ends[s - 1])
                project_sheet(tile, s, model->sheets + exposure->first_sheet + s, patch, pixels,
                              stride, back);
        for (int row = 0; !back && row < patch->rows; row++)
            memcpy(own + row * patch->columns, pixels + row * stride,
                   (size_t)patch->columns * sizeof(float));
    }
}

static void sheets_forward(const sheet_tile *tile, const emt_sheet_exposure *exposure,
                           float *patches)
{
    project_exposure(tile, exposure, patches, 0);
}

static void sheets_back(const sheet_tile *tile, const emt_sheet_exposure *exposure, float *patches)
{
    project_exposure(tile, exposure, patches, 1);
}
