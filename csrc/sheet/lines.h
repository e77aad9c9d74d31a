/* Sorts a tile's lines by sheet, and adds them to their sheet, or takes their values from it. */
#include <string.h>

#include "simd/simd.h"
#include "tile.h"

enum { PHASES = 1 << EMT_PHASE_BITS, PLACE_BIAS = 2 * EMT_MAX_SPLAT };

INLINE vfloat along_plane(const float form[3], int plane, vfloat lines)
{
    return v_fma(lines, v_set(form[1]), v_set(form[0] * (float)plane + form[2]));
}

/* Lines that are not seen get the number after the last sheet's. */
INLINE void place_lines(const sheet_tile *tile, const emt_sheet_exposure *exposure, int plane,
                        int first, int end, ptrdiff_t at)
{
    const emt_sheet_model *model = tile->model;
    const float *mu = model->line_mu ? model->line_mu + (ptrdiff_t)plane * model->lattice.lines : 0;
    vfloat beyond = v_set((float)exposure->sheets), nearest = v_set(exposure->near_depth);
    for (int j = first; j < end; j += LANES, at += LANES) {
        vfloat lines = v_lane_numbers() + (float)j,
               depth = along_plane(exposure->depth, plane, lines);
        vfloat inverse = 1.0f / v_max(depth, nearest), weight = inverse * inverse;
        vfloat column =
            v_fma(along_plane(exposure->column, plane, lines), inverse, v_set(PLACE_BIAS));
        vfloat sheet = along_plane(exposure->sheet, plane, lines);
        sheet +=
            v_where_less(depth, nearest, v_set(1e9f)) + v_where_less(sheet, v_set(0), v_set(1e9f));
        sheet = v_min(v_max(sheet, v_set(0)), beyond);
        if (mu) { /* the table is for the sheet's middle */
            vfloat loss = (v_whole(sheet) + 0.5f - sheet) * exposure->thickness_mm * v_load(mu + j);
            weight *= v_fma(loss, v_fma(loss, v_set(0.5f), v_set(1)), v_set(1));
        }
        vint numbers = v_to_int(sheet);
        vint places =
            v_to_int(v_min(v_max(column, v_set(0)), v_set(4 * EMT_MAX_PIXELS)) * (float)PHASES);
        memcpy(tile->numbers + at, &numbers, sizeof numbers);
        memcpy(tile->places + at, &places, sizeof places);
        v_store(tile->weights + at, weight);
    }
}

/* Afterwards, the lines of sheet s are sorted[ends[s - 1]] up to sorted[ends[s]], with ends[-1] =
 * 0. */
INLINE void sort_lines(const sheet_tile *tile, const emt_sheet_exposure *exposure)
{
    const emt_sheet_model *model = tile->model;
    int32_t *restrict ends = tile->ends;
    const int32_t *numbers = tile->numbers;
    ptrdiff_t count = 0;
    for (int i = tile->planes[0]; i < tile->planes[1]; i++) {
        int first = most(model->spans[2 * i], tile->lines[0]);
        int end = least(model->spans[2 * i + 1], tile->lines[1]);
        place_lines(tile, exposure, i, first, end, count);
        count += most(end - first, 0);
    }
    memset(ends - 1, 0, (size_t)(exposure->sheets + 3) * sizeof *ends);
    for (ptrdiff_t n = 0; n < count; n++)
        ends[numbers[n] + 1]++;
    for (int s = 0; s < exposure->sheets; s++)
        ends[s + 1] += ends[s];
    ptrdiff_t n = 0;
    for (int i = tile->planes[0]; i < tile->planes[1]; i++) {
        const emt_run *runs = model->lattice.runs + (ptrdiff_t)i * model->lattice.lines;
        int end = least(model->spans[2 * i + 1], tile->lines[1]);
        for (int j = most(model->spans[2 * i], tile->lines[0]); j < end; j++, n++) {
            emt_run run =
                runs[j]; /* its offset may lie before the buffer, but its first does not */
            tile->sorted[ends[numbers[n]]++] =
                (sheet_line){tile->packed + (run.offset + (run.first & -LANES) - tile->origin),
                             run.first & -LANES, run.end, tile->places[n], tile->weights[n]};
        }
    }
}

/* Some lines of one sheet, and the columns and the points of the sheet that they reach. */
typedef struct {
    sheet_line *lines;
    int count, taps;
    const float *splats;
    int columns[2], points[2];
} sheet_part;

/* Keeps the lines that land within the patch. Their places become those of their first taps. */
INLINE sheet_part gather_part(const sheet_tile *tile, int number, const emt_sheet *sheet,
                              const emt_patch *patch)
{
    sheet_line *lines = tile->sorted + tile->ends[number - 1];
    int count = tile->ends[number] - tile->ends[number - 1], taps = sheet->splat_taps, kept = 0;
    int shift = PLACE_BIAS * PHASES + (taps - 2) * PHASES / 2;
    int lowest = patch->column * PHASES,
        highest = (patch->column + patch->columns - taps + 1) * PHASES;
    int low = INT32_MAX, high = INT32_MIN, first = INT32_MAX, end = 0;
    for (int n = 0; n < count; n++) {
        sheet_line line = lines[n];
        line.place -= shift;
        if (line.place < lowest || line.place >= highest || line.end <= line.first) continue;
        lines[kept++] = line;
        low = least(low, line.place), high = most(high, line.place);
        first = least(first, line.first), end = most(end, line.end);
    }
    return (sheet_part){lines,
                        kept,
                        taps,
                        tile->model->splats + sheet->splat,
                        {low >> EMT_PHASE_BITS, (high >> EMT_PHASE_BITS) + taps},
                        {first, (end + LANES - 1) & -LANES}};
}

/* Taps `first_tap` to `first_tap + taps` of every line. */
INLINE void move_taps(const sheet_tile *tile, const sheet_part *part, int first_tap, const int taps,
                      const int back)
{
    const ptrdiff_t stride = tile->sheet_stride;
    float *const columns = tile->sheet + first_tap * stride;
    const sheet_part own = *part;
    for (const sheet_line *line = own.lines; line < own.lines + own.count; line++) {
        const float *splat = own.splats + (line->place & (PHASES - 1)) * own.taps + first_tap;
        vfloat weights[4];
        for (int t = 0; t < taps; t++)
            weights[t] = v_set(splat[t] * line->weight);
        int first = most(line->first, own.points[0]), end = least(line->end, own.points[1]);
        if (first >= end) continue;
        float *voxels = line->voxels + (first - line->first);
        float *sheet =
            columns + ((line->place >> EMT_PHASE_BITS) - own.columns[0]) * stride + first;
        /* Lines are far apart, where the processor would not look by itself. */
        const uintptr_t later = (uintptr_t)line[3].voxels;
        for (ptrdiff_t k = 0; k < end - first; k += LANES) {
            __builtin_prefetch((const void *)(later + sizeof(float) * (size_t)k));
            vfloat value = v_load(voxels + k);
            for (int t = 0; t < taps; t++) {
                float *at = sheet + t * stride + k;
                if (back)
                    value = v_fma(weights[t], v_load(at), value);
                else
                    v_store(at, v_fma(weights[t], value, v_load(at)));
            }
            if (back) v_store(voxels + k, value);
        }
    }
}

INLINE void move_lines(const sheet_tile *tile, const sheet_part *part, const int back)
{
    for (int done = 0; done < part->taps;) {
        int left = part->taps - done, now = left == 5 ? 3 : least(left, 4);
        if (now == 2)
            move_taps(tile, part, done, 2, back);
        else if (now == 3)
            move_taps(tile, part, done, 3, back);
        else
            move_taps(tile, part, done, 4, back);
        done += now;
    }
}
