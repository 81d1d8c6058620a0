#include "kernels.h"

#ifdef HAS_AVX_KERNELS
#define LANES 4
#define TARGET "avx2"
#include "vectorised.h"
#endif
