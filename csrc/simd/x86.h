/* What the two x86 vector layers share. */
#ifdef EMT_EMULATE_X86 /* lets the tests run instructions that this processor lacks */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#ifndef _mm512_cvttps_epi32 /* missing before SIMDe 0.8 */
typedef int32_t sixteen_ints __attribute__((vector_size(64)));
#define _mm512_cvttps_epi32(x) ((__m512i) __builtin_convertvector(x, sixteen_ints))
#endif
#else
#include <immintrin.h>
#endif

#define HAS_PERMUTE 1

INLINE void add_to_cell(float *cell, __m128 x)
{
    _mm_storeu_ps(cell, _mm_add_ps(x, _mm_loadu_ps(cell)));
}
