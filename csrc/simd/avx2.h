/* The vector layer for AVX2 with FMA. */
#include "x86.h"

enum { LANES = 8 };
typedef float vfloat __attribute__((vector_size(32)));
typedef int32_t vint __attribute__((vector_size(32)));

INLINE vfloat v_set(float x) { return _mm256_set1_ps(x); }
INLINE vfloat v_lane_numbers(void) { return _mm256_setr_ps(0, 1, 2, 3, 4, 5, 6, 7); }
INLINE vfloat v_load(const float *p) { return _mm256_loadu_ps(p); }
INLINE void v_store(float *p, vfloat x) { _mm256_storeu_ps(p, x); }
INLINE vfloat v_fma(vfloat a, vfloat b, vfloat c) { return _mm256_fmadd_ps(a, b, c); }
INLINE vfloat v_min(vfloat a, vfloat b) { return _mm256_min_ps(a, b); }
INLINE vfloat v_max(vfloat a, vfloat b) { return _mm256_max_ps(a, b); }
INLINE vint v_to_int(vfloat x) { return (vint)_mm256_cvttps_epi32(x); }
INLINE vfloat v_whole(vfloat x) { return _mm256_floor_ps(x); }
INLINE vfloat v_permute(vfloat x, vint lanes)
{
    return _mm256_permutevar8x32_ps(x, (__m256i)lanes);
}

INLINE vfloat v_load_u16(const uint16_t *p)
{
    return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)p)));
}

INLINE vfloat v_where_less(vfloat a, vfloat b, vfloat x)
{
    return _mm256_and_ps(_mm256_cmp_ps(a, b, _CMP_LT_OQ), x);
}

INLINE vfloat v_shift_in(vfloat before, vfloat x)
{
    __m256i middle = _mm256_castps_si256(_mm256_permute2f128_ps(before, x, 0x21));
    return _mm256_castsi256_ps(_mm256_alignr_epi8(_mm256_castps_si256(x), middle, 12));
}

INLINE void v_store_offsets(uint32_t *p, vfloat x, uint32_t limit)
{
    _mm256_storeu_si256((__m256i *)p,
                        _mm256_min_epu32((__m256i)v_to_int(x), _mm256_set1_epi32((int)limit)));
}

/* Transposes within each group of four lanes. */
INLINE void transpose(vfloat x[4])
{
    vfloat a = _mm256_unpacklo_ps(x[0], x[1]), b = _mm256_unpacklo_ps(x[2], x[3]);
    vfloat c = _mm256_unpackhi_ps(x[0], x[1]), d = _mm256_unpackhi_ps(x[2], x[3]);
    x[0] = _mm256_shuffle_ps(a, b, 0x44), x[1] = _mm256_shuffle_ps(a, b, 0xEE);
    x[2] = _mm256_shuffle_ps(c, d, 0x44), x[3] = _mm256_shuffle_ps(c, d, 0xEE);
}

INLINE void v_read_cells(const float *cells, const uint32_t *offsets, vfloat parts[4])
{
    for (int n = 0; n < 4; n++)
        parts[n] =
            _mm256_set_m128(_mm_loadu_ps(cells + offsets[n + 4]), _mm_loadu_ps(cells + offsets[n]));
    transpose(parts);
}

INLINE void v_load_across(const float *p, ptrdiff_t stride, vfloat parts[4])
{
    for (int n = 0; n < 4; n++)
        parts[n] =
            _mm256_set_m128(_mm_loadu_ps(p + (n + 4) * stride), _mm_loadu_ps(p + n * stride));
    transpose(parts);
}

INLINE void v_add_to_cells(float *const planes[2], const uint32_t *offsets, vfloat parts[4])
{
    transpose(parts);
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n], _mm256_castps256_ps128(parts[n]));
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n + 4], _mm256_extractf128_ps(parts[n], 1));
}
