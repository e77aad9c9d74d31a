/* A sweep through an image that evaluates each pair of neighbours once, for both of its voxels.
 *
 * It holds two planes at a time, with a gap after each row. Kappa is zero in the gaps, so no pair
 * leaves the image. A voxel gets its terms in the same order wherever the sweep starts. */
#include <stdlib.h>
#include <string.h>

#include "potentials.h"

enum { ROW_GAP = 32, ROW_ALIGNMENT = 16 };

typedef struct {
    float *values, *kappa, *sums;
    int first, end; /* the values are zero outside these */
} held_row;

typedef struct {
    const held_row *own;
    const int32_t *links;
    const float *weights;
    int first, end; /* the voxels of the own row to work on */
} row_pairs;

INLINE pair_terms terms_at(pair_rule rule, row_pairs pairs, const held_row *other, int direction,
                           float weight, int k, int step)
{
    vfloat factor = v_load(pairs.own->kappa + k) * weight * v_load(other->kappa + k + step);
    if (rule.linked) {
        vint links;
        memcpy(&links, pairs.links + k, sizeof links);
        factor *= __builtin_convertvector(links >> 2 * direction & 3, vfloat);
    }
    vfloat a = v_load(pairs.own->values + k), b = v_load(other->values + k + step);
    return rule.potential == EMT_QUADRATIC ? quadratic(rule, a, b, factor)
                                           : relative_difference(rule, a, b, factor);
}

INLINE vfloat add_own(pair_terms terms, vfloat sum) { return v_fma(terms.scale, terms.own, sum); }

INLINE vfloat add_other(pair_terms terms, vfloat sum)
{
    return v_fma(terms.scale, terms.other, sum);
}

/* The pairs within a row. This and the next function return their value, or add to the sums. */
INLINE vfloat along_row(pair_rule rule, row_pairs pairs)
{
    const held_row row = *pairs.own;
    pairs.own = &row;
    float weight = pairs.weights[0];
    vfloat value = v_set(0), carried = v_set(0);
    for (int k = pairs.first; k < pairs.end; k += LANES) {
        pair_terms terms = terms_at(rule, pairs, &row, 0, weight, k, 1);
        if (rule.derivative == EMT_VALUE) {
            value = add_own(terms, value);
            continue;
        }
        vfloat for_next = terms.scale * terms.other;
        v_store(row.sums + k, add_own(terms, v_load(row.sums + k)) + v_shift_in(carried, for_next));
        carried = for_next;
    }
    return value;
}

/* The pairs with another row, in three directions from `direction` on. The other row's terms are
 * lined up in registers, because stores that overlap would stall. */
INLINE vfloat across_rows(pair_rule rule, row_pairs pairs, const held_row other, int direction)
{
    const held_row row = *pairs.own;
    pairs.own = &row;
    float slanted = pairs.weights[direction], straight = pairs.weights[direction + 1];
    vfloat value = v_set(0), last_ahead = v_set(0), last_level = v_set(0);
    for (int k = pairs.first; k < pairs.end + 2; k += LANES) {
        pair_terms behind = terms_at(rule, pairs, &other, direction, slanted, k, -1);
        pair_terms level = terms_at(rule, pairs, &other, direction + 1, straight, k, 0);
        pair_terms ahead = terms_at(rule, pairs, &other, direction + 2, slanted, k, 1);
        vfloat own = rule.derivative == EMT_VALUE ? value : v_load(row.sums + k);
        own = add_own(ahead, add_own(level, add_own(behind, own)));
        if (rule.derivative == EMT_VALUE) {
            value = own;
            continue;
        }
        v_store(row.sums + k, own);
        vfloat for_ahead = ahead.scale * ahead.other;
        vfloat for_level = add_other(level, v_shift_in(last_ahead, for_ahead));
        vfloat for_behind = add_other(behind, v_load(other.sums + k - 1));
        v_store(other.sums + k - 1, for_behind + v_shift_in(last_level, for_level));
        last_ahead = for_ahead, last_level = for_level;
    }
    return value;
}

/* Narrow the work to the pairs that are not both zero, as those add only to the Hessian. */
INLINE int find_work(pair_rule rule, row_pairs *pairs, const held_row *other, int length)
{
    int first = pairs->own->first < other->first ? pairs->own->first : other->first;
    int end = pairs->own->end > other->end ? pairs->own->end : other->end;
    if (rule.derivative == EMT_HESSIAN_DIAGONAL) first = 0, end = length;
    pairs->first = first > 0 ? first - 1 : 0;
    pairs->end = end < length ? end + 1 : length;
    return first < end;
}

/* The pairs that belong to plane i. `links` has room for one row and its gap. */
INLINE double sweep_plane(pair_rule rule, const emt_prior *prior, int i, const held_row *plane,
                          const held_row *next, int32_t *links)
{
    int ny = prior->shape[1], nz = prior->shape[2];
    double total = 0;
    for (int j = 0; j < ny; j++) {
        if (rule.linked)
            memcpy(links, prior->links + ((size_t)i * ny + j) * nz, nz * sizeof *links);
        row_pairs pairs = {.own = plane + j, .links = links, .weights = prior->weights};
        vfloat value = v_set(0);
        if (find_work(rule, &pairs, plane + j, nz)) value = along_row(rule, pairs);
        for (int n = 0; n < (i + 1 < prior->shape[0] ? 4 : 1); n++) {
            int other_j = n ? j + n - 2 : j + 1;
            if (other_j < 0 || other_j >= ny) continue;
            const held_row *other = (n ? next : plane) + other_j;
            if (find_work(rule, &pairs, other, nz))
                value += across_rows(rule, pairs, *other, 1 + 3 * n);
        }
        if (rule.derivative == EMT_VALUE) total += v_sum(value);
    }
    return total;
}

INLINE double sweep_for(emt_potential potential, int linked, const emt_prior *prior, int i,
                        const held_row *plane, const held_row *next, int32_t *links)
{
    pair_rule rule = {potential, EMT_VALUE, linked, prior->gamma, prior->epsilon};
    if (prior->derivative == EMT_VALUE) return sweep_plane(rule, prior, i, plane, next, links);
    rule.derivative = EMT_GRADIENT;
    if (prior->derivative == EMT_GRADIENT) return sweep_plane(rule, prior, i, plane, next, links);
    rule.derivative = EMT_HESSIAN_DIAGONAL;
    return sweep_plane(rule, prior, i, plane, next, links);
}

static double sweep(const emt_prior *prior, int i, const held_row *plane, const held_row *next,
                    int32_t *links)
{
    if (prior->potential == EMT_QUADRATIC)
        return prior->links ? sweep_for(EMT_QUADRATIC, 1, prior, i, plane, next, links)
                            : sweep_for(EMT_QUADRATIC, 0, prior, i, plane, next, links);
    return prior->links ? sweep_for(EMT_RELATIVE_DIFFERENCE, 1, prior, i, plane, next, links)
                        : sweep_for(EMT_RELATIVE_DIFFERENCE, 0, prior, i, plane, next, links);
}

INLINE int are_four_zeros(const float *values)
{
    uint64_t bits[2];
    memcpy(bits, values, sizeof bits);
    return !(bits[0] | bits[1]);
}

static void hold_plane(const emt_prior *prior, int i, held_row *rows)
{
    int ny = prior->shape[1], nz = prior->shape[2];
    for (int j = 0; j < ny; j++) {
        held_row *row = rows + j;
        size_t start = ((size_t)i * ny + j) * nz;
        float *values = memcpy(row->values, prior->image + start, nz * sizeof(float));
        if (prior->kappa) memcpy(row->kappa, prior->kappa + start, nz * sizeof(float));
        memset(row->sums, 0, nz * sizeof(float));
        if (prior->potential == EMT_RELATIVE_DIFFERENCE)
            for (int k = 0; k < nz; k += LANES)
                v_store(values + k, v_max(v_set(0), v_load(values + k))); /* NaN stays */
        int first = 0, end = (nz + 3) / 4 * 4;
        while (first < end && are_four_zeros(values + first))
            first += 4;
        while (first < end && are_four_zeros(values + end - 4))
            end -= 4;
        row->first = first < end ? first : nz, row->end = first < end ? end : 0;
    }
}

static int penalise_planes(const emt_prior *prior, int first, int end)
{
    size_t ny = prior->shape[1], nz = prior->shape[2];
    size_t stride = (nz + ROW_ALIGNMENT - 1) / ROW_ALIGNMENT * ROW_ALIGNMENT + ROW_GAP;
    size_t bytes = (ROW_GAP + (prior->kappa ? 6 : 4) * ny * stride + stride) * sizeof(float);
    float *memory = aligned_alloc(ROW_ALIGNMENT * sizeof(float), bytes);
    held_row *rows = malloc(2 * ny * sizeof *rows);
    int32_t *links = calloc(stride, sizeof *links);
    int allocated = memory && rows && links;
    if (allocated) {
        float *ones = (float *)memset(memory, 0, bytes) + ROW_GAP, *spare = ones + stride;
        for (size_t k = 0; k < nz; k++)
            ones[k] = 1;
        for (size_t n = 0; n < 2 * ny; n++, spare += (prior->kappa ? 3 : 2) * stride)
            rows[n] =
                (held_row){spare, prior->kappa ? spare + 2 * stride : ones, spare + stride, 0, 0};
        /* The plane before the first has terms for it. */
        int start = first > 0 && prior->derivative != EMT_VALUE ? first - 1 : first;
        hold_plane(prior, start, rows + start % 2 * ny);
        for (int i = start; i < end; i++) {
            held_row *plane = rows + i % 2 * ny, *next = rows + (i + 1) % 2 * ny;
            if (i + 1 < prior->shape[0]) hold_plane(prior, i + 1, next);
            double value = sweep(prior, i, plane, next, links);
            if (prior->derivative == EMT_VALUE)
                prior->plane_values[i] = value;
            else if (i >= first)
                for (size_t j = 0; j < ny; j++)
                    memcpy(prior->out + (i * ny + j) * nz, plane[j].sums, nz * sizeof(float));
        }
    }
    free(memory), free(rows), free(links);
    return allocated;
}
