/* The vector layer for AVX-512F. */
#include "x86.h"

enum { LANES = 16 };
typedef float vfloat __attribute__((vector_size(64)));
typedef int32_t vint __attribute__((vector_size(64)));

INLINE vfloat v_set(float x) { return _mm512_set1_ps(x); }
INLINE vfloat v_load(const float *p) { return _mm512_loadu_ps(p); }
INLINE void v_store(float *p, vfloat x) { _mm512_storeu_ps(p, x); }
INLINE vfloat v_fma(vfloat a, vfloat b, vfloat c) { return _mm512_fmadd_ps(a, b, c); }
INLINE vfloat v_min(vfloat a, vfloat b) { return _mm512_min_ps(a, b); }
INLINE vfloat v_max(vfloat a, vfloat b) { return _mm512_max_ps(a, b); }
INLINE vint v_to_int(vfloat x) { return __builtin_convertvector(x, vint); }
INLINE vfloat v_whole(vfloat x) { return _mm512_roundscale_ps(x, _MM_FROUND_TO_NEG_INF); }
INLINE vfloat v_permute(vfloat x, vint lanes) { return _mm512_permutexvar_ps((__m512i)lanes, x); }

INLINE vfloat v_load_u16(const uint16_t *p)
{
    __m256i words = _mm256_loadu_si256((const __m256i *)p);
    return __builtin_convertvector((vint)_mm512_cvtepu16_epi32(words), vfloat);
}

INLINE vfloat v_lane_numbers(void)
{
    return _mm512_setr_ps(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
}

INLINE vfloat v_where_less(vfloat a, vfloat b, vfloat x)
{
    return _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(a, b, _CMP_LT_OQ), x);
}

INLINE vfloat v_shift_in(vfloat before, vfloat x)
{
    __m512i lanes =
        _mm512_setr_epi32(15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30);
    return _mm512_permutex2var_ps(before, lanes, x);
}

INLINE void v_store_offsets(uint32_t *p, vfloat x, uint32_t limit)
{
    _mm512_storeu_si512(p, _mm512_min_epu32((__m512i)v_to_int(x), _mm512_set1_epi32((int)limit)));
}

/* Transposes within each group of four lanes. */
INLINE void transpose(vfloat x[4])
{
    vfloat a = _mm512_unpacklo_ps(x[0], x[1]), b = _mm512_unpacklo_ps(x[2], x[3]);
    vfloat c = _mm512_unpackhi_ps(x[0], x[1]), d = _mm512_unpackhi_ps(x[2], x[3]);
    x[0] = _mm512_shuffle_ps(a, b, 0x44), x[1] = _mm512_shuffle_ps(a, b, 0xEE);
    x[2] = _mm512_shuffle_ps(c, d, 0x44), x[3] = _mm512_shuffle_ps(c, d, 0xEE);
}

INLINE void v_read_cells(const float *cells, const uint32_t *offsets, vfloat parts[4])
{
    for (int n = 0; n < 4; n++) {
        vfloat x = _mm512_castps128_ps512(_mm_loadu_ps(cells + offsets[n]));
        x = _mm512_insertf32x4(x, _mm_loadu_ps(cells + offsets[n + 4]), 1);
        x = _mm512_insertf32x4(x, _mm_loadu_ps(cells + offsets[n + 8]), 2);
        parts[n] = _mm512_insertf32x4(x, _mm_loadu_ps(cells + offsets[n + 12]), 3);
    }
    transpose(parts);
}

INLINE void v_load_across(const float *p, ptrdiff_t stride, vfloat parts[4])
{
    for (int n = 0; n < 4; n++) {
        vfloat x = _mm512_castps128_ps512(_mm_loadu_ps(p + n * stride));
        x = _mm512_insertf32x4(x, _mm_loadu_ps(p + (n + 4) * stride), 1);
        x = _mm512_insertf32x4(x, _mm_loadu_ps(p + (n + 8) * stride), 2);
        parts[n] = _mm512_insertf32x4(x, _mm_loadu_ps(p + (n + 12) * stride), 3);
    }
    transpose(parts);
}

/* As v_read_cells, for offsets from `base` to 47 after it. Parts beyond that are arbitrary. */
#define HAS_NEAR_CELLS 1
INLINE void v_read_near_cells(const float *cells, const uint32_t *offsets, int base,
                              vfloat parts[4])
{
    vfloat a = v_load(cells + base), b = v_load(cells + base + 16), c = v_load(cells + base + 32);
    vint lanes = (vint)_mm512_loadu_si512(offsets) - base;
    for (int n = 0; n < 4; n++, lanes += 1) {
        uint16_t last = _mm512_test_epi32_mask((__m512i)lanes, _mm512_set1_epi32(32));
        vfloat first = _mm512_permutex2var_ps(a, (__m512i)lanes, b);
        parts[n] = _mm512_mask_permutexvar_ps(first, last, (__m512i)lanes, c);
    }
}

INLINE void v_add_to_cells(float *const planes[2], const uint32_t *offsets, vfloat parts[4])
{
    transpose(parts);
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n], _mm512_castps512_ps128(parts[n]));
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n + 4], _mm512_extractf32x4_ps(parts[n], 1));
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n + 8], _mm512_extractf32x4_ps(parts[n], 2));
    for (int n = 0; n < 4; n++)
        add_to_cell(planes[n % 2] + offsets[n + 12], _mm512_extractf32x4_ps(parts[n], 3));
}
