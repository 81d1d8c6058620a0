/* Types that the kernels share. Each struct that Python fills has its twin, field for field, in solve/powerflow/compiled.py. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* A complex number, a bus's (P, Q), or its (angle, magnitude). NumPy aligns these to 8 bytes only. */
typedef double Pair __attribute__((vector_size(16), aligned(8)));

static inline Pair conjugate(Pair z) { return (Pair){z[0], -z[1]}; }
static inline Pair times_j(Pair z) { return (Pair){-z[1], z[0]}; }
static inline Pair product(Pair y, Pair z) { return y * z[0] + times_j(y) * z[1]; }
static inline double dot(Pair y, Pair z) { return y[0] * z[0] + y[1] * z[1]; }
static inline Pair phasor(double angle) { return (Pair){cos(angle), sin(angle)}; }
static inline double larger(double a, double b) { return a > b ? a : b; }

/* Buses are numbered by their *place* in the order of elimination, and branch ends are sorted by their near bus. */
typedef struct {
    int64_t buses, ends, entries;
    const int32_t *bus, *place;                      /* place → file order, and back */
    const int32_t *first_end, *far, *position;       /* the ends of each place; file order → sorted */
    const int32_t *block;                            /* where each end enters the factors */
    const int32_t *first_below, *below;              /* the factors' pattern by column... */
    const int32_t *first_left, *left, *left_entry;   /* ...and by row */
} Pattern;

/* In file order. */
typedef struct {
    const int64_t *near;
    const Pair *yff, *yft, *shunt, *load, *current;
    int64_t corners; /* of devices' curves: past `vm`, a bus draws slope × d + curvature × d² more */
    const int64_t *bus;
    const double *vm;
    const Pair *slope, *curvature;
} Circuit;

/* A row for each state. The branches that state k opens are opened[first_opened[k] : first_opened[k + 1]]. */
typedef struct {
    int64_t count;
    const int64_t *first_opened, *opened;
    double *vm, *va;
    const int64_t *target; /* the bus that each bus's plant regulates, and its part in that; NULL if always its own */
    const double *part;
} States;

/* A 2 × 2 block of the Jacobian: the derivatives of (P, Q) by an angle and by a magnitude. */
typedef struct { Pair by_va, by_vm; } Block;

/* One state's equations, by place. */
typedef struct {
    const Pattern *pattern;
    const Circuit *circuit;
    Pair *own, *yft;     /* the admittance from each bus to itself, and across each end */
    Pair *x, *voltage;   /* (angle, magnitude), and the same as a phasor */
    Pair *through, *sum; /* the part of each end's power that involves its far bus, and its sum at each bus */
    Pair *unknown;       /* 1 where the angle or the magnitude is an unknown, and 0 where what the units give is */
    Block *blocks;       /* the pivots, then the entries below and above them in turn */
    double *part;        /* a plant's part in holding its target's voltage; 1 at a dead bus, and otherwise 0 */
    int32_t *target, *link, *where; /* `link` is the block in the plant's row and its target's column */
} Equations;

bool open_equations(Equations *e, const Pattern *pattern, const Circuit *circuit);
void close_equations(Equations *e);
void set_state(Equations *e, const States *states, int64_t k);
void set_flows(Equations *e);
bool factor(Equations *e);
void solve(const Equations *e, Pair *right);
void solve_transposed(const Equations *e, Pair *right);

/* What a bus draws for its load of constant current and its devices, or the derivative of that by its voltage. */
static inline Pair voltage_dependent(const Equations *e, int i, bool derivative) {
    const Circuit *c = e->circuit;
    Pair sum = c->current[e->pattern->bus[i]] * (derivative ? 1 : e->x[i][1]);
    for (int64_t k = 0; k < c->corners; k++) {
        double d = e->x[i][1] - c->vm[k];
        if (c->bus[k] == e->pattern->bus[i] && d > 0)
            sum += derivative ? c->slope[k] + 2 * d * c->curvature[k] : (c->slope[k] + d * c->curvature[k]) * d;
    }
    return sum;
}

/* What a bus sends into its branches, its shunt and the above. */
static inline Pair sent(const Equations *e, int i) {
    return conjugate(e->own[i]) * (e->x[i][1] * e->x[i][1]) + e->sum[i] + voltage_dependent(e, i, false);
}
