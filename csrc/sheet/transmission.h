/* The transmission from each sheet to the aperture, along the ray of each pixel. */
#include "ray/transmission.h"
#include "tile.h"

INLINE void store_transmissions(const emt_sheet *sheet, uint16_t *tables, int row, int column,
                                vfloat attenuation)
{
    int first = most(column, sheet->table_column);
    int end = least(column + LANES, sheet->table_column + sheet->table_columns);
    if (first >= end) return;
    vfloat share = v_fma(v_exp_minus(attenuation), v_set(UINT16_MAX), v_set(0.5f));
    vshort values = __builtin_convertvector(v_to_int(share), vshort);
    uint16_t *entry = tables + sheet->table + (ptrdiff_t)row * sheet->table_columns +
                      (first - sheet->table_column);
    if (end - first == LANES)
        memcpy(entry, &values, sizeof values);
    else
        memcpy(entry, (uint16_t *)&values + (first - column),
               (size_t)(end - first) * sizeof *entry);
}

/* One row of every table of an exposure. */
static void sheet_transmissions(const emt_sheet_model *model, const emt_sheet_exposure *exposure,
                                const emt_volume *mu, const double metric[3][3],
                                const emt_sheet_rays *plan, int row, uint16_t *tables)
{
    const emt_sheet *sheets = model->sheets + exposure->first_sheet;
    const emt_bundle *rays = &plan->rays;
    int low = INT32_MAX, high = INT32_MIN, pixel_row = row << model->row_shift;
    for (int s = 0; s < exposure->sheets; s++)
        if (sheets[s].table_columns) {
            low = least(low, sheets[s].table_column);
            high = most(high, sheets[s].table_column + sheets[s].table_columns);
        }
    for (int column = low; column < high; column += LANES) {
        vfloat a = v_lane_numbers() + (float)column, start[3], direction[3];
        for (int n = 0; n < 3; n++) {
            start[n] = a * (float)rays->start[1][n] +
                       (float)(rays->start[0][n] + pixel_row * rays->start[2][n]);
            direction[n] = a * (float)rays->direction[1][n] +
                           (float)(rays->direction[0][n] + pixel_row * rays->direction[2][n]);
        }
        int count = exposure->sheets, enter, leave;
        while (count &&
               (sheets[count - 1].table_column >= column + LANES ||
                sheets[count - 1].table_column + sheets[count - 1].table_columns <= column))
            count--;
        steps_inside(mu, start, direction,
                     most(plan->first_step + count * plan->steps_per_sheet, 0), &enter, &leave);
        vfloat length = step_length(metric, direction), sum = v_set(0);
        for (int s = 0, step = enter; s < count; s++) {
            for (; step < least(plan->first_step + s * plan->steps_per_sheet, leave); step++) {
                vfloat middle = v_set((float)step + 0.5f), place[3];
                for (int n = 0; n < 3; n++)
                    place[n] = v_fma(middle, direction[n], start[n]);
                sum += trilinear(mu, place);
            }
            store_transmissions(sheets + s, tables, row, column, sum * length);
        }
    }
}
