/* The kernels that work on LANES states at once. Each lanes*.c compiles them for one instruction set, its TARGET. */

#define PRAGMA(text) _Pragma(#text)
#define EXPANDED_PRAGMA(text) PRAGMA(text)
#if defined(TARGET) && defined(__clang__)
EXPANDED_PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
EXPANDED_PRAGMA(GCC target(TARGET))
#endif

#include "lanes.h"
#include "equations.h"
#include "plants.h"
#include "governors.h"
#include "newton.h"
#include "adjoints.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
