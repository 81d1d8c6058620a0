/* What Python passes to the kernels. Each exported function takes one of these structs.

Python reads this file to lay the structs out and to check what goes into them. So the comment on an array starts with its
[length], then "< n" if it holds indices below n, and "or NULL" if it may be missing. Lengths can use the struct's own counts,
and those of the structs that it points to. Powers are in p.u., and angles in radians. */

#ifndef KERNELS_H
#define KERNELS_H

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

/* GCC on Windows does not align the stack for AVX. */
#if defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))
#define HAS_AVX_KERNELS
#endif

typedef enum { DONE, OUT_OF_MEMORY, INVALID } Status;

/* A complex number as NumPy stores it, aligned to 8 bytes only. */
typedef double Pair __attribute__((vector_size(16), aligned(8)));

static inline Pair conjugate(Pair z) { return (Pair){z[0], -z[1]}; }
static inline Pair times_j(Pair z) { return (Pair){-z[1], z[0]}; }
static inline Pair product(Pair y, Pair z) { return y * z[0] + times_j(y) * z[1]; }
static inline double dot(Pair y, Pair z) { return y[0] * z[0] + y[1] * z[1]; }

/* Solves in place for `count` rows, each with all angles and then all magnitudes, or fills them with NaN. The Jacobian comes
as 2 × 2 blocks by columns: the diagonal ones, those below the diagonal, and those above it. */
typedef void Pivoting(const double *blocks, double *rows, int64_t count, bool transposed);

/* The network's graph and its factors' pattern. A bus's *place* is its number in the order of elimination. A branch has two
ends: first come all from ends, then all to ends. Here each branch is listed under the earlier of its two places. */
typedef struct {
    int64_t buses, branches, units, entries, links;
    const int32_t *bus, *place;            /* [buses] < buses: the bus at each place, and the reverse */
    const int32_t *unit_place;             /* [units] < buses */
    const int32_t *end_place;              /* [2 * branches] < buses */
    const int32_t *end_index;              /* [2 * branches] < 2 * branches: twice its place in the list, + 1 at the later bus */
    const int32_t *first_branch;           /* [buses + 1] < branches + 1: a branch from a bus to itself is under no bus */
    const int32_t *later;                  /* [branches] < buses */
    const int32_t *branch_entry;           /* [branches] < entries + 1 */
    const int32_t *first_below, *first_left; /* [buses + 1] < entries + 1: the factors' entries by column, and by row */
    const int32_t *below, *left;           /* [entries] < buses */
    const int32_t *left_entry;             /* [entries] < entries */
    const int32_t *link;                   /* [entries] < links + 1: above 0 if the entry joins a plant to its remote bus */
    const double *strength;                /* [buses]: the expected size of the pivot at each place */
} Pattern;

/* At voltage v a bus draws load + current·v + conj(shunt)·v², and for each of its hinges slope·d + curvature·d², where d is
how far v is above the hinge. The current into a branch end is yff·V(near) + yft·V(far). */
typedef struct {
    const Pattern *pattern;
    int64_t hinges;
    const Pair *yff, *yft;               /* [2 * branches] */
    const Pair *load, *current, *shunt;  /* [buses] */
    const int64_t *hinge_bus;            /* [hinges] < buses */
    const double *hinge_vm;              /* [hinges] */
    const Pair *slope, *curvature;       /* [hinges] */
} Circuit;

/* What the units do in a state, and where Newton's method starts. A *plant* is the units of one bus that hold a voltage. */
typedef struct {
    const Pattern *pattern;
    int64_t slacks, anchors;
    const bool *live, *switching;        /* [buses]: a switching bus gives up its voltage at its plants' reactive limits */
    const int64_t *island;               /* [buses] < buses */
    const int64_t *slack_bus;            /* [slacks] < buses */
    const int64_t *anchor_bus;           /* [anchors] < buses: these end at the angles that they start from */
    const bool *holding;                 /* [units] */
    const double *p, *q, *q_min, *q_max; /* [units] */
    const double *governors;             /* [3 * units]: weights in sharing the imbalance, then lowest and highest outputs */
    const double *set_point, *vm, *va;   /* [buses] */
    const int64_t *target;               /* [buses] < buses, or NULL: the bus that each plant regulates, if not its own */
    const double *share;                 /* [buses] or NULL: its weight among the plants that regulate that bus */
    const int64_t *mode;                 /* [buses] or NULL: +1 starts at Qmax, and −1 at Qmin */
} Regulation;

/* State k opens the branches opened[first_opened[k] : first_opened[k + 1]]. */
typedef struct {
    const Pattern *pattern;
    int64_t count, openings;
    const Circuit *const *circuit;       /* [count] */
    const int64_t *first_opened;         /* [count + 1] < openings + 1 */
    const int64_t *opened;               /* [openings] < branches */
} States;

typedef struct {
    const States *states;
    Pivoting *pivoting;
    double tolerance;                    /* on each bus's mismatch */
    double roughly;                      /* the norm of the mismatch below which plants may switch; 0 waits for convergence */
    const Regulation *const *regulation; /* [count] */
    bool *solved;                        /* [count] */
    double *vm, *va;                     /* [count * buses] */
    double *p;                           /* [count * units]: with each unit's share of the imbalance */
    Pair *lacking;                       /* [count * units]: what the slack and holding units of its bus must add together */
    Pair *power;                         /* [count * 2 * branches] or NULL: into each end */
} Flows;

/* The rows of state k are first_row[k] : first_row[k + 1]. */
typedef struct {
    const States *states;
    Pivoting *pivoting;
    int64_t rows;
    const Regulation *const *regulation; /* [count] */
    const int64_t *first_row;            /* [count + 1] < rows + 1 */
    double *right;                       /* [rows * 2 * buses] */
} Adjoints;

typedef struct {
    const States *states;
    int64_t rows;
    const double *vm, *va;               /* [count * buses] */
    const int64_t *first_row;            /* [count + 1] < rows + 1 */
    const double *weights;               /* [rows * 2 * buses] */
    double *slopes;                      /* [rows * 3 * branches] */
} Slopes;

typedef struct {
    int64_t size, edges, room;
    const int64_t *first;                /* [size + 1] < edges + 1 */
    const int64_t *neighbour;            /* [edges] < size */
    int64_t *count;                      /* [1] */
    int64_t *keys;                       /* [room] */
} Graph;

typedef struct {
    int64_t buses, branches;
    const int64_t *from_bus, *to_bus;    /* [branches] < buses */
    const bool *closed;                  /* [branches] */
    int64_t *island;                     /* [buses] */
} Branches;

/* LDLᵀ of a matrix with `entries` given values. L is by columns, without its unit diagonal. */
typedef struct {
    int64_t size, entries, nonzeros;
    const int64_t *first;                /* [size + 1] < nonzeros + 1 */
    const int64_t *position;             /* [entries] < size + nonzeros: where each given value goes in `values` */
    const int32_t *row;                  /* [nonzeros] < size */
    const int32_t *last, *order;         /* [size] < size: `last` is the last column of each column's supernode */
    double *values;                      /* [size + nonzeros]: D, and then L */
} Factors;

typedef struct {
    const Factors *factors;
    const double *values;                /* [entries] */
} Matrix;

typedef struct {
    const Factors *factors;
    double *right;                       /* [size] */
} RightSide;

/* The step that minimises Σ weight·max(excess + slopes·step, 0) + price·step + damping·step²/2, from `lower` to `upper`. */
typedef struct {
    int64_t rows, size;
    const double *slopes;                /* [rows * size] */
    const double *excess, *weight;       /* [rows] */
    const double *price, *damping;       /* [size] */
    const double *lower, *upper;         /* [size] */
    double *step;                        /* [size] */
} LeastExcess;

/* A zeroed block, or NULL. */
void *borrow_memory(size_t size);
void return_memory(void *memory);

/* The part of the power into a branch end that involves its far bus. The voltages are by place. */
static inline Pair transfer(const Circuit *c, const Pair *voltage, int64_t end, int64_t other_end) {
    const int32_t *place = c->pattern->end_place;
    return product(voltage[place[end]], conjugate(product(c->yft[end], voltage[place[other_end]])));
}

#endif
