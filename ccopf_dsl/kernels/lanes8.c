#include "kernels.h"

#ifdef HAS_AVX_KERNELS
#define LANES 8
#define TARGET "avx512f,avx512dq"
#include "vectorised.h"
#endif
