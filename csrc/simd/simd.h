/* A thin vector layer, so that a kernel is written once and compiled for each instruction set.
 *
 * Each target defines `vfloat`, of LANES elements, which takes C's arithmetic operators, and the
 * same v_* functions. portable.h describes them. A "cell" is four adjacent floats. */
#ifndef EMITOMO_SIMD_H
#define EMITOMO_SIMD_H

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

#if defined(EMT_TARGET_AVX512)
#include "avx512.h"
#define TARGETED(name) name##_avx512
#elif defined(EMT_TARGET_AVX2)
#include "avx2.h"
#define TARGETED(name) name##_avx2
#else
#include "portable.h"
#define TARGETED(name) name##_portable
#endif

#endif
