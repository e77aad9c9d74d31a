/* What the two x86 vector layers share. */
#ifdef EMT_EMULATE_X86 /* lets the tests run instructions that this processor lacks */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#ifndef _mm512_cvtepu16_epi32 /* missing from older SIMDe */
typedef uint16_t sixteen_shorts __attribute__((vector_size(32)));
#define _mm512_cvtepu16_epi32(x) __builtin_convertvector((sixteen_shorts)(x), vint)
#endif
#else
#include <immintrin.h>
#endif

#define HAS_PERMUTE 1
#define v_floor v_whole

INLINE void add_to_cell(float *cell, __m128 x)
{
    _mm_storeu_ps(cell, _mm_add_ps(x, _mm_loadu_ps(cell)));
}
