/* What the two x86 vector layers share. */
#ifdef EMT_EMULATE_X86 /* lets the tests run instructions that this processor lacks */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#else
#include <immintrin.h>
#endif

#define HAS_PERMUTE 1

INLINE void add_to_cell(float *cell, __m128 x)
{
    _mm_storeu_ps(cell, _mm_add_ps(x, _mm_loadu_ps(cell)));
}
