/* What the verifier passes to check.c, declared as kernels.h explains. The two include nothing from the solver's kernels, so
that a mistake there cannot hide itself. Powers are in MVA, admittances in MVA at 1 p.u., and angles in degrees. */

#include <stdbool.h>
#include <stdint.h>

typedef struct { double re, im; } Phasor;

/* Several states of one circuit. A branch is an ideal transformer at its from end, a series admittance, and two shunts. */
typedef struct {
    int64_t count, buses, branches, units, live_rows, load_rows, flow_rows;
    const int64_t *from_bus, *to_bus;                          /* [branches] < buses */
    const int64_t *unit_bus;                                   /* [units] < buses */
    const Phasor *inverse_ratio, *series, *shunt_from, *shunt_to; /* [branches] */
    const double *share;                                       /* [branches]: of its parallel circuits that is left */
    const double *scale;                                       /* [2 * branches]: from each end's flow to its loading */
    const bool *by_current;                                    /* [branches]: whether its loading is a current */
    const double *g_shunt, *b_shunt;                           /* [buses] */
    const bool *live;                                          /* [live_rows * buses]: one row for all states, or one for each */
    const Phasor *load;                                        /* [load_rows * buses]: likewise */
    const bool *closed;                                        /* [count * branches] */
    const double *vm, *va;                                     /* [count * buses] */
    const double *p, *q;                                       /* [count * units] */
    Phasor *s_from, *s_to;                                     /* [flow_rows * branches]: for as many states as are wanted */
    double *loading, *angle;                                   /* [count * branches] */
    bool *wraps;                                               /* [count]: whether an angle is beyond half a turn */
    Phasor *mismatch;                                          /* [count * buses] */
    Phasor *voltage;                                           /* [buses]: room to work in */
    double *sines;                                             /* [2 * buses]: likewise */
} CircuitStates;

/* A search outwards from each bus that no earlier search has reached. A *link* is a branch as seen from one of its ends. */
typedef struct {
    int64_t buses, branches;
    const int64_t *first_link;                                 /* [buses + 1] < 2 * branches + 1 */
    const int64_t *far_bus;                                    /* [2 * branches] < buses */
    const int64_t *branch;                                     /* [2 * branches] < branches */
    const bool *closed;                                        /* [branches] */
    int64_t *found;                                            /* [3 * buses]: islands; buses as reached; branches to them, or -1 */
} Search;
