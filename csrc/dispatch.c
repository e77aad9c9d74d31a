#include "emitomo.h"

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
