/* For any processor: SSE2 and NEON hold two doubles, and elsewhere the compiler writes the two lanes out. */

#include "kernels.h"

#define LANES 2
#include "vectorised.h"

#ifdef HAS_AVX_KERNELS
#include <cpuid.h>

/* Both the processor and the operating system, which saves the registers, must support an instruction set. */
EXPORT int most_lanes(void) {
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 2;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!(b & bit_AVX2) || (saved & 0x6) != 0x6) return 2;
    return b & bit_AVX512F && b & bit_AVX512DQ && (saved & 0xe0) == 0xe0 ? 8 : 4;
}
#else
EXPORT int most_lanes(void) { return 2; }
#endif
