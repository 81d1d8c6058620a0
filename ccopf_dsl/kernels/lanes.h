/* Arithmetic on LANES states at once, one in each lane of a vector.

Lanes never mix, and the build forbids fused multiply-adds. So a state's answer is the same to the last bit in any lane, beside
any other states, and on any instruction set. */

#define JOINED(name, lanes) name##_##lanes
#define WITH_LANES(name, lanes) JOINED(name, lanes)
#define FOR_THESE_LANES(name) WITH_LANES(name, LANES)
#define INLINE static inline __attribute__((always_inline))

typedef double Real __attribute__((vector_size(8 * LANES)));
typedef uint64_t Mask __attribute__((vector_size(8 * LANES)));

/* A complex number or a power. In a Newton step, `re` is of the angle and `im` of the magnitude. */
typedef struct { Real re, im; } Complex;

/* A set of lanes, with one bit for each. */
typedef uint8_t Lanes;

#define EACH_LANE(l, lanes) for (int l = 0; l < LANES; l++) if ((lanes) >> l & 1)

INLINE void put(Lanes *lanes, int l, bool in) { *lanes = (*lanes & ~(1 << l)) | in << l; }
INLINE Pair get(const Complex *z, int l) { return (Pair){z->re[l], z->im[l]}; }
INLINE void set(Complex *z, int l, Pair value) { z->re[l] = value[0], z->im[l] = value[1]; }

INLINE Real all(double x) { return x - (Real){0}; }
INLINE Real only(Mask mask, Real x) { return (Real)(mask & (Mask)x); }
INLINE Real pick(Mask mask, Real x, Real y) { return (Real)((mask & (Mask)x) | (~mask & (Mask)y)); }
INLINE Real larger(Real x, Real y) { return pick((Mask)(x > y), x, y); }
INLINE Real absolute(Real x) { return (Real)((Mask)x & INT64_MAX); }

INLINE Lanes lanes_of(Mask mask) {
    Lanes lanes = 0;
    for (int l = 0; l < LANES; l++) lanes |= (mask[l] & 1) << l;
    return lanes;
}

INLINE Complex plus(Complex y, Complex z) { return (Complex){y.re + z.re, y.im + z.im}; }
INLINE Complex minus(Complex y, Complex z) { return (Complex){y.re - z.re, y.im - z.im}; }
INLINE Complex scaled(Complex z, Real x) { return (Complex){z.re * x, z.im * x}; }
INLINE Complex masked(Mask mask, Complex z) { return (Complex){only(mask, z.re), only(mask, z.im)}; }
INLINE Real inner(Complex y, Complex z) { return y.re * z.re + y.im * z.im; }
INLINE Complex times_conjugate(Complex y, Complex z) { return (Complex){inner(y, z), y.im * z.re - y.re * z.im}; }

/* By Estrin's scheme, whose products do not wait for each other as those of Horner's do. */
INLINE Real polynomial(const double *a, Real x) {
    Real x2 = x * x, low = a[0] + a[1] * x + (a[2] + a[3] * x) * x2, high = a[4] + a[5] * x + (a[6] + a[7] * x) * x2;
    return low + high * (x2 * x2);
}

/* exp(j·angle), by Taylor series around the nearest multiple of π/2. Not every C library has a vector form of it. */
INLINE Complex phasor(Real angle) {
    static const double cosine[] = {-1. / 2,       1. / 24,        -1. / 720,         1. / 40320,
                                    -1. / 3628800, 1. / 479001600, -1. / 87178291200, 1. / 20922789888000};
    static const double sine[] = {-1. / 6,        1. / 120,        -1. / 5040,          1. / 362880,
                                  -1. / 39916800, 1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000};
    // Adding this rounds to a whole number, which is left in the lowest bits. π/2 is taken off in two parts, to lose no digit.
    const double rounder = 0x1.8p52;
    Real shifted = angle * 0.6366197723675814 + rounder, quarters = shifted - rounder;
    Real x = angle - quarters * 0x1.921fb544p0 - quarters * 0x1.0b4611a626331p-34, square = x * x;
    Real c = 1 + polynomial(cosine, square) * square, s = x + polynomial(sine, square) * (square * x);
    Mask quadrant = (Mask)shifted, odd = -(quadrant & 1);
    return (Complex){(Real)((Mask)pick(odd, s, c) ^ ((quadrant + 1) & 2) << 62), (Real)((Mask)pick(odd, c, s) ^ (quadrant & 2) << 62)};
}

/* A kernel takes all its arrays from one block of memory. It asks for them twice: first with no `base`, to add up their size. */
typedef struct {
    char *base;
    size_t used;
} Arena;

static void *take(Arena *arena, size_t count, size_t size) {
    char *start = arena->base ? arena->base + -(uintptr_t)arena->base % 64 + arena->used : NULL;
    size_t bytes = count * size, padded = (bytes + 127) / 64 * 64;
#ifdef __SANITIZE_ADDRESS__
    void __asan_poison_memory_region(const volatile void *, size_t);
    if (start) __asan_poison_memory_region(start + bytes, padded - bytes);
#endif
    arena->used += padded;
    return start;
}

#define TAKE(array, count) ((array) = take(arena, count, sizeof *(array)))

static bool allocate(Arena *arena) {
    *arena = (Arena){borrow_memory(arena->used + 64), 0};
    return arena->base;
}
