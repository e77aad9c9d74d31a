/* The vector layer in the compiler's own vector types, which become SSE2 or NEON. */
#include <string.h>

#define HAS_PERMUTE 0 /* no v_permute: SSE2 cannot pick lanes by indices known only at run time */

enum { LANES = 4 };
typedef float vfloat __attribute__((vector_size(16)));
typedef int32_t vint __attribute__((vector_size(16)));
typedef uint32_t vunsigned __attribute__((vector_size(16)));

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (vint){__VA_ARGS__})
#endif

INLINE vfloat v_set(float x) { return (vfloat){x, x, x, x}; }
INLINE vfloat v_lane_numbers(void) { return (vfloat){0, 1, 2, 3}; }
INLINE void v_store(float *p, vfloat x) { memcpy(p, &x, sizeof x); }
INLINE vfloat v_fma(vfloat a, vfloat b, vfloat c) { return a * b + c; }

INLINE vfloat v_load(const float *p)
{
    vfloat x;
    memcpy(&x, p, sizeof x);
    return x;
}

INLINE vfloat v_load_u16(const uint16_t *p)
{
    return __builtin_convertvector(((vint){p[0], p[1], p[2], p[3]}), vfloat);
}

/* Where either is NaN, v_min and v_max give b. */
#ifdef __SSE2__
INLINE vfloat v_min(vfloat a, vfloat b) { return __builtin_ia32_minps(a, b); }
INLINE vfloat v_max(vfloat a, vfloat b) { return __builtin_ia32_maxps(a, b); }
#else
INLINE vfloat v_select(vint mask, vfloat a, vfloat b)
{
    return (vfloat)((mask & (vint)a) | (~mask & (vint)b));
}
INLINE vfloat v_min(vfloat a, vfloat b) { return v_select(a < b, a, b); }
INLINE vfloat v_max(vfloat a, vfloat b) { return v_select(a > b, a, b); }
#endif

INLINE vint v_to_int(vfloat x) { return __builtin_convertvector(x, vint); }

/* The whole part of numbers that are not negative. */
INLINE vfloat v_whole(vfloat x) { return __builtin_convertvector(v_to_int(x), vfloat); }

/* x where a < b, and zero elsewhere, even if x is NaN there. */
INLINE vfloat v_where_less(vfloat a, vfloat b, vfloat x) { return (vfloat)((a < b) & (vint)x); }

INLINE vfloat v_floor(vfloat x) { return v_whole(x) - v_where_less(x, v_whole(x), v_set(1)); }

/* The last lane of `before`, then all of x but its last. */
INLINE vfloat v_shift_in(vfloat before, vfloat x) { return SHUFFLE(before, x, 3, 4, 5, 6); }

/* Store whole numbers as offsets. Whatever x holds, none exceeds the limit. */
INLINE void v_store_offsets(uint32_t *p, vfloat x, uint32_t limit)
{
    vunsigned offsets = (vunsigned)v_to_int(x);
    offsets &= (vunsigned)(offsets <= limit);
    memcpy(p, &offsets, sizeof offsets);
}

INLINE void transpose(vfloat x[4])
{
    vfloat a = SHUFFLE(x[0], x[1], 0, 4, 1, 5), b = SHUFFLE(x[2], x[3], 0, 4, 1, 5);
    vfloat c = SHUFFLE(x[0], x[1], 2, 6, 3, 7), d = SHUFFLE(x[2], x[3], 2, 6, 3, 7);
    x[0] = SHUFFLE(a, b, 0, 1, 4, 5), x[1] = SHUFFLE(a, b, 2, 3, 6, 7);
    x[2] = SHUFFLE(c, d, 0, 1, 4, 5), x[3] = SHUFFLE(c, d, 2, 3, 6, 7);
}

/* Lane n of parts[m] becomes cells[offsets[n] + m]. */
INLINE void v_read_cells(const float *cells, const uint32_t *offsets, vfloat parts[4])
{
    for (int n = 0; n < 4; n++)
        parts[n] = v_load(cells + offsets[n]);
    transpose(parts);
}

/* Lane n of parts[m] becomes p[n * stride + m]. */
INLINE void v_load_across(const float *p, ptrdiff_t stride, vfloat parts[4])
{
    for (int n = 0; n < 4; n++)
        parts[n] = v_load(p + n * stride);
    transpose(parts);
}

/* The adjoint of v_read_cells, lane by lane in order, with lane n going to planes[n % 2]. */
INLINE void v_add_to_cells(float *const planes[2], const uint32_t *offsets, vfloat parts[4])
{
    transpose(parts);
    for (int n = 0; n < 4; n++) {
        float *cell = planes[n % 2] + offsets[n];
        v_store(cell, parts[n] + v_load(cell));
    }
}
