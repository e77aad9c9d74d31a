/* A line through the pages of an image, by Joseph's method. The lanes hold consecutive pages. */
#include "pages.h"
#include "ray/joseph.h"

typedef struct {
    _Alignas(64) uint32_t offsets[STRETCH][LANES];
    vfloat right[STRETCH], up[STRETCH]; /* the position within the cell, 0 to 1 */
    int count;
} stretch_of_cells;

/* From page `first` on. Each vector's offsets count from its own first page. */
INLINE void find_cells(const emt_ray_model *model, const book *in, const track *on, int first,
                       stretch_of_cells *out)
{
    float row = (float)row_size(model), page = (float)page_size(model, in);
    vfloat low = v_set((float)(in->first_row - 1)), high = low + (float)(in->rows + 1);
    vfloat top = v_set((float)model->shape[2]), last = v_set((float)on->last);
    vfloat slopes[2] = {v_set((float)on->slope[0]), v_set((float)on->slope[1])};
    vfloat starts[2] = {v_set((float)on->offset[0]), v_set((float)on->offset[1])};
    vfloat lanes = v_lane_numbers(), base = v_set((float)first);
    int n = 0;
    for (; n < STRETCH && first + n * LANES <= on->last; n++, base += (float)LANES) {
        vfloat ahead = v_min(lanes, last - base), plane = base + ahead;
        /* Plus one, so that the numbers whose whole part is taken are not negative. */
        vfloat u = v_min(v_max(v_fma(plane, slopes[0], starts[0]), low), high) + 1.0f;
        vfloat v = v_min(v_max(v_fma(plane, slopes[1], starts[1]), v_set(-1)), top) + 1.0f;
        vfloat whole_u = v_whole(u), whole_v = v_whole(v);
        vfloat within = v_fma(whole_u - (float)in->first_row, v_set(row), whole_v + whole_v);
        v_store_offsets(out->offsets[n], v_fma(ahead, v_set(page), within), UINT32_MAX);
        out->right[n] = u - whole_u, out->up[n] = v - whole_v;
    }
    out->count = n;
    __asm__ volatile("" : : "r"(out) : "memory"); /* or the offsets are picked out of registers */
}

/* `bin` is known to be NULL or not wherever this is inlined. */
INLINE float integrate_in(const emt_ray_model *model, const ray *line, const time_bin *bin,
                          const paged_slab *image)
{
    track on;
    if (!find_track(model, line, &on) || (bin && !keep_to_bin(&on, line, bin))) return 0;
    if (!fits_pages(model, on.along)) return integrate_track(model, on, image->plain);
    const book *in = image->along + on.along;
    size_t page = page_size(model, in);
    vfloat sums = v_set(0);
    for (int first = on.first; first <= on.last;) {
        stretch_of_cells at;
        find_cells(model, in, &on, first, &at);
        for (int n = 0; n < at.count; n++, first += LANES) {
            vfloat parts[4];
            v_read_cells(in->values + first * page, at.offsets[n], parts);
            vfloat below = v_mix(parts[0], parts[1], at.right[n]);
            vfloat values = v_mix(below, v_mix(parts[2], parts[3], at.right[n]), at.up[n]);
            if (bin) values = in_bin(&on, v_lane_numbers() + (float)first, values);
            sums += first + LANES > on.last ? v_first(on.last - first + 1, values) : values;
        }
    }
    return v_sum(sums) * on.step_mm;
}

static float integrate_line(const emt_ray_model *model, const ray *line, const time_bin *bin,
                            const paged_slab *image)
{
    return bin ? integrate_in(model, line, bin, image) : integrate_in(model, line, NULL, image);
}

INLINE void spread_in(const emt_ray_model *model, const ray *line, const time_bin *bin, float value,
                      const paged_slab *slab)
{
    track on;
    if (!find_track(model, line, &on) || (bin && !keep_to_bin(&on, line, bin))) return;
    if (!fits_pages(model, on.along)) {
        spread_track(model, on, value, slab->plain, slab->first_x, slab->end_x);
        return;
    }
    keep_within(&on, 0, slab->first_x, slab->end_x);
    const book *in = slab->along + on.along;
    size_t page = page_size(model, in);
    vfloat whole = v_set(value * on.step_mm);
    for (int first = on.first; first <= on.last;) {
        stretch_of_cells at;
        find_cells(model, in, &on, first, &at);
        for (int n = 0; n < at.count; n++, first += LANES) {
            vfloat own = first + LANES > on.last ? v_first(on.last - first + 1, whole) : whole;
            if (bin) own = in_bin(&on, v_lane_numbers() + (float)first, own);
            vfloat above = own * at.up[n], below = own - above, parts[4];
            parts[1] = below * at.right[n], parts[0] = below - parts[1];
            parts[3] = above * at.right[n], parts[2] = above - parts[3];
            float *cells = in->values + (first - in->first_page) * page;
            v_add_to_cells((float *const[2]){cells, cells}, at.offsets[n], parts);
        }
    }
}

static void spread_line(const emt_ray_model *model, const ray *line, const time_bin *bin,
                        float value, const paged_slab *slab)
{
    if (bin)
        spread_in(model, line, bin, value, slab);
    else
        spread_in(model, line, NULL, value, slab);
}
