#include "targets.h"

int emt_kernel_available(emt_kernel kernel)
{
#if defined(EMT_EMULATE_X86)
    if (kernel == EMT_AVX2 || kernel == EMT_AVX512) return 1;
#elif defined(EMT_X86_KERNELS)
    /* These also check that the operating system saves the wide registers. */
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (kernel == EMT_AVX2) return avx2;
    if (kernel == EMT_AVX512) return avx2 && __builtin_cpu_supports("avx512f");
#endif
    return kernel == EMT_PORTABLE;
}

extern const target emt_target_portable, emt_target_avx2, emt_target_avx512;

const target *emt_target(emt_kernel kernel)
{
#ifdef EMT_X86_KERNELS
    if (kernel == EMT_AVX512) return &emt_target_avx512;
    if (kernel == EMT_AVX2) return &emt_target_avx2;
#endif
    (void)kernel;
    return &emt_target_portable;
}
