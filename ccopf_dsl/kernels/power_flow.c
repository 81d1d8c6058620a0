/* Newton's method for many states, with governors that share the imbalance and regulators that give way at a limit.

Each state is solved by itself, so its answer does not depend on the others in the call. */

#include "kernels.h"

enum { SOLVED, DIVERGED, UNDECIDED };
enum { ITERATIONS = 60, SWITCHINGS = 40, EAGER_SWITCHINGS = 14 };
static const double LARGEST_ANGLE_STEP = 1.5, LARGEST_VOLTAGE_STEP = 0.3, SHORTEST_STEP = 1e-3;
static const double MARGIN = 1e-8;      /* by which a bus must be past a limit to switch */
static const double SETTLED = 3e-9;     /* the error that may be left in a voltage */
static const double GOOD_RATE = 0.04;   /* factors are used again while each step leaves at most this of the mismatch */

/* From `live` on, arrays have a row for each state. */
typedef struct {
    int64_t units;
    const int64_t *unit_bus;
    const double *roughly;    /* the mismatch at which it is worth looking for buses to switch */
    const double *tolerance, *q_min, *q_max;
    const bool *live, *slack, *anchor, *switching;
    const int64_t *island;
    const bool *holding;
    const double *weight, *p_min, *p_max, *q;
    double *p;            /* scheduled; on return, with each unit's share */
    Pair *lacking;        /* on return: what the slack and the holding units of each bus must add to p and q */
    Pair *power;          /* on return: into each branch end */
    int64_t *outcome;
} Regulation;

/* The units of one bus that hold a voltage. Its powers count from their scheduled output. */
typedef struct {
    int bus, target;
    bool switches;
    int8_t mode, last_mode; /* +1 at Qmax, −1 at Qmin */
    double share, q, range[2], wrong;
} Plant;

typedef struct {
    Equations e;
    const Regulation *r;
    int64_t bus_row, unit_row;    /* where this state's rows begin */
    int slacks, plants, *slack, *group;    /* `group` is the position in `slack` of a bus's island */
    Plant *plant;
    bool switches, shared, *full;
    double *pick_up, *last_pick_up, *more, *rest, *share, *total, *level, worst, moved;    /* `total` and `level` are of the plants of a target */
    Pair *scheduled, *start, *phase, *mismatch, *step, *spread, *last_x, *converged_x;
} Flow;

#define EACH_PLANT for (Plant *plant = f->plant; plant < f->plant + f->plants; plant++)
/* Those with a share in the island of slack bus s. */
#define EACH_UNIT for (int u = 0; u < r->units; u++) if (weight[u] > 0 && f->group[f->e.pattern->place[r->unit_bus[u]]] == s)

/* The phasor of an angle that is mostly small, where a series is as exact as the library and several times as fast. */
static inline Pair turn(double a) {
    if (fabs(a) > 0.125) return phasor(a);
    static const Pair series[] = {{-1. / 3628800, -1. / 39916800}, {1. / 40320, 1. / 362880}, {-1. / 720, -1. / 5040},
                                  {1. / 24, 1. / 120}, {-1. / 2, -1. / 6}, {1, 1}};
    Pair sum = series[0];
    for (int k = 1; k < 6; k++) sum = sum * (a * a) + series[k];
    return sum * (Pair){1, a};
}

/* Each island's pick-up goes to its units by weight, each stopping at its limit. The `rest` is for the slack bus. */
static void share_out(Flow *f) {
    const Regulation *r = f->r;
    const double *weight = r->weight + f->unit_row, *p = r->p + f->unit_row;
    for (int s = 0; s < f->slacks; s++) {
        double sign = f->pick_up[s] < 0 ? -1 : 1, left = fabs(f->pick_up[s]), moving;
        const double *limit = (sign > 0 ? r->p_max : r->p_min) + f->unit_row;
        EACH_UNIT f->full[u] = false;
        for (bool filled = true; filled;) {
            moving = 0, filled = false;
            EACH_UNIT moving += f->full[u] ? 0 : weight[u];
            double level = left / moving;
            EACH_UNIT if (!f->full[u]) {
                double room = larger(sign * (limit[u] - p[u]), 0);
                f->full[u] = level * weight[u] >= room;
                f->share[u] = sign * (f->full[u] ? room : level * weight[u]);
                if (f->full[u]) left -= room, filled = true;
            }
        }
        f->rest[s] = moving > 0 ? 0 : sign * left;
    }
}

/* Sets the mismatch and its `worst` multiple of the tolerance, and returns its norm. */
static double evaluate(Flow *f) {
    Equations *e = &f->e;
    const Pattern *p = e->pattern;
    for (int i = 0; i < p->buses; i++) e->voltage[i] = product(f->phase[i], turn(e->x[i][0] - f->start[i][0])) * e->x[i][1];
    set_flows(e);
    for (int i = 0; i < p->buses; i++) f->mismatch[i] = sent(e, i) - f->scheduled[i];
    EACH_PLANT f->total[plant->target] = 0;
    EACH_PLANT {
        plant->q = plant->mode ? plant->range[plant->mode > 0] : f->mismatch[plant->bus][1];
        if (!plant->mode) f->total[plant->target] += plant->q;
    }
    EACH_PLANT f->mismatch[plant->bus][1] -= plant->mode ? plant->q : e->part[plant->bus] * f->total[plant->target];
    double squares = 0, worst = 0;
    if (f->shared) {
        share_out(f);
        for (int u = 0; u < f->r->units; u++) f->mismatch[p->place[f->r->unit_bus[u]]][0] -= f->share[u];
        for (int s = 0; s < f->slacks; s++) {
            double off = f->mismatch[f->slack[s]][0] -= f->rest[s];
            squares += off * off, worst = larger(worst, fabs(off) / f->r->tolerance[f->slack[s]]);
        }
    }
    for (int i = 0; i < p->buses; i++) {
        Pair off = f->mismatch[i] * (Pair){e->unknown[i][0], f->group[i] >= 0};
        squares += dot(off, off), worst = larger(worst, larger(fabs(off[0]), fabs(off[1])) / f->r->tolerance[i]);
    }
    f->worst = isfinite(squares) ? worst : INFINITY;
    return sqrt(squares);
}

/* How every unknown answers to a further pick-up. */
static void set_spread(Flow *f) {
    const Pattern *p = f->e.pattern;
    memset(f->spread, 0, p->buses * sizeof(Pair));
    for (int s = 0; s < f->slacks; s++) {
        double moving = 0;
        const Regulation *r = f->r;
        const double *weight = r->weight + f->unit_row;
        EACH_UNIT moving += f->full[u] ? 0 : weight[u];
        EACH_UNIT if (!f->full[u]) f->spread[p->place[r->unit_bus[u]]][0] += weight[u] / moving;
        if (!(moving > 0)) f->spread[f->slack[s]][0] = 1;
    }
    solve(&f->e, f->spread);
}

/* Takes Newton's step, shortened until the mismatch falls if the factors are `fresh`. Returns the new norm, or NaN. */
static double advance(Flow *f, double size, bool fresh) {
    Equations *e = &f->e;
    const Pattern *p = e->pattern;
    double *more = f->more, longest = 1;
    memcpy(f->step, f->mismatch, p->buses * sizeof(Pair));
    solve(e, f->step);
    f->moved = 0;
    for (int s = 0; s < f->slacks; s++) more[s] = f->shared ? f->step[f->slack[s]][0] / f->spread[f->slack[s]][0] : 0;
    for (int i = 0; i < p->buses; i++) {
        if (f->shared && f->group[i] >= 0) f->step[i] -= f->spread[i] * more[f->group[i]];
        f->step[i] *= e->unknown[i];
        f->moved = larger(f->moved, larger(fabs(f->step[i][0]), fabs(f->step[i][1])));
        longest = larger(longest, fabs(f->step[i][1]) / LARGEST_VOLTAGE_STEP);
    }
    for (int i = 0; fresh && i < p->buses; i++)
        for (int end = p->first_end[i]; end < p->first_end[i + 1]; end++)
            longest = larger(longest, fabs(f->step[i][0] - f->step[p->far[end]][0]) / LARGEST_ANGLE_STEP);
    memcpy(f->last_x, e->x, p->buses * sizeof(Pair));
    memcpy(f->last_pick_up, f->pick_up, f->slacks * sizeof(double));
    for (double length = 1 / longest;; length = fresh && length > 3 * SHORTEST_STEP ? length / 3 : 0) {
        if (!length) memset(f->step, 0, p->buses * sizeof(Pair));
        for (int i = 0; i < p->buses; i++) e->x[i] = f->last_x[i] - f->step[i] * length;
        for (int s = 0; s < f->slacks; s++) f->pick_up[s] = f->last_pick_up[s] + (length ? more[s] * length : 0);
        double after = evaluate(f);
        if (!length) return NAN;
        if (after < size || f->worst <= 1) return after;
    }
}

/* A voltage is held while any of its plants is within its limits, and those share what that takes. */
static void apply_modes(Flow *f) {
    Equations *e = &f->e;
    EACH_PLANT f->total[plant->target] = 0;
    EACH_PLANT f->total[plant->target] += plant->mode ? 0 : plant->share;
    EACH_PLANT {
        bool held = f->total[plant->target] > 0;
        e->part[plant->bus] = plant->mode ? 0 : plant->share / f->total[plant->target];
        e->unknown[plant->target][1] = !held;
        if (held) e->x[plant->target][1] = f->start[plant->target][1];
    }
}

/* By how much reactive power a plant is in the wrong mode. A drift in voltage counts as the power that it stands for. */
static double wrong(const Flow *f, const Plant *plant) {
    const Equations *e = &f->e;
    if (!plant->switches) return 0;
    if (!plant->mode) return larger(plant->q - plant->range[1], plant->range[0] - plant->q);
    if (plant->range[0] == plant->range[1]) return 0;
    if (!e->unknown[plant->target][1]) return plant->mode * (plant->q - plant->share * f->level[plant->target]);
    double drift = e->x[plant->target][1] - f->start[plant->target][1];
    return plant->mode * drift * sqrt(dot(e->own[plant->bus], e->own[plant->bus]));
}

/* Switches the plants that are wrong by more than `margin`, or only the one that is most so. */
static bool switch_buses(Flow *f, double margin, bool only_one) {
    Plant *worst = NULL;
    EACH_PLANT if (!plant->mode) f->level[plant->target] = plant->q / plant->share;
    EACH_PLANT if ((plant->wrong = wrong(f, plant)) > (worst ? worst->wrong : margin)) worst = plant;
    if (!worst) return false;
    EACH_PLANT if (only_one ? plant == worst : plant->wrong > margin) plant->mode = plant->mode ? 0 : plant->q > plant->range[1] ? 1 : -1;
    apply_modes(f);
    return true;
}

/* With `switchings` to spend, buses switch on the way, before the equations are met. */
static int newton(Flow *f, int switchings) {
    double size = evaluate(f), error = 0;
    bool stale = true, eager = switchings > 0;
    for (int iteration = 0; iteration < ITERATIONS; iteration++) {
        // Near a collapse, a small mismatch still leaves a large error.
        bool met = f->worst <= 1 && (error < SETTLED || f->worst < 0.02);
        if (eager && (met || (iteration && size < *f->r->roughly)) && switch_buses(f, met ? MARGIN : larger(MARGIN, size / 100), false)) {
            if (!switchings--) return UNDECIDED;
            size = evaluate(f), stale = true;
        } else if (met) {
            for (int i = 0; i < f->e.pattern->buses; i++)
                if (!(f->e.x[i][1] > 0)) return DIVERGED;
            return SOLVED;
        }
        if (stale && !factor(&f->e)) return UNDECIDED;
        if (stale && f->shared) set_spread(f);
        double after = advance(f, size, stale);
        if (isnan(after) && stale) return DIVERGED;
        stale = !(after < GOOD_RATE * size), error = after < size / 2 ? f->moved * after / size : 0;
        size = isnan(after) ? size : after;
    }
    return DIVERGED;
}

static void restart(Flow *f, const Pair *x, bool last_modes) {
    memcpy(f->e.x, x, f->e.pattern->buses * sizeof(Pair));
    EACH_PLANT plant->mode = last_modes ? plant->last_mode : 0;
    apply_modes(f);
    // Whatever an island lacks as a whole is a good first guess of its pick-up.
    memset(f->pick_up, 0, f->slacks * sizeof(double));
    if (!f->shared) return;
    evaluate(f);
    for (int i = 0; i < f->e.pattern->buses; i++)
        if (f->group[i] >= 0) f->pick_up[f->group[i]] += f->mismatch[i][0];
}

/* Eagerly at first. Failing that, each set of modes is solved in full, and where all at once fail, one bus switches. */
static int steady_state(Flow *f) {
    restart(f, f->start, false);
    int outcome = newton(f, f->switches ? EAGER_SWITCHINGS : 0);
    if (outcome == SOLVED || !f->switches) return outcome;
    restart(f, f->start, false);
    if (newton(f, 0) != SOLVED) return UNDECIDED;
    for (int pass = 0; pass < SWITCHINGS; pass++) {
        memcpy(f->converged_x, f->e.x, f->e.pattern->buses * sizeof(Pair));
        EACH_PLANT plant->last_mode = plant->mode;
        if (!switch_buses(f, MARGIN, false)) return SOLVED;
        if (newton(f, 0) == SOLVED) continue;
        restart(f, f->converged_x, true);
        evaluate(f);
        switch_buses(f, MARGIN, true);
        if ((outcome = newton(f, 0)) != SOLVED) return outcome;
    }
    return UNDECIDED;
}

static void read_state(Flow *f, const States *states, int64_t k) {
    Equations *e = &f->e;
    const Pattern *p = e->pattern;
    const Regulation *r = f->r;
    f->bus_row = k * p->buses, f->unit_row = k * r->units, f->slacks = f->plants = 0, f->shared = f->switches = false;
    set_state(e, states, k);
    for (int i = 0; i < p->buses; i++) {
        int64_t at = f->bus_row + p->bus[i];
        // States mostly start from the same voltages.
        if (!k || e->x[i][0] != f->start[i][0]) f->phase[i] = phasor(e->x[i][0]);
        f->start[i] = e->x[i], f->scheduled[i] = -e->circuit->load[p->bus[i]], e->part[i] = !r->live[at];
        e->unknown[i] = (Pair){r->live[at] && !r->slack[at], r->live[at]};
        if (r->slack[at]) e->where[r->island[at]] = f->slacks, f->slack[f->slacks++] = i;
    }
    for (int i = 0; i < p->buses; i++) {
        int64_t at = f->bus_row + p->bus[i];
        f->group[i] = r->live[at] ? e->where[r->island[at]] : -1;
    }
    memset(e->where, -1, p->buses * sizeof(int32_t));
    for (int u = 0; u < r->units; u++) {
        int64_t at = f->unit_row + u;
        int i = p->place[r->unit_bus[u]];
        f->scheduled[i] += (Pair){r->p[at], r->q[at]};
        f->shared |= r->weight[at] > 0, f->share[u] = 0;
        if (!r->holding[at]) continue;
        if (e->where[i] < 0) {
            bool switches = r->switching[f->bus_row + p->bus[e->target[i]]];
            double share = states->part ? states->part[f->bus_row + p->bus[i]] : 1;
            f->plant[e->where[i] = f->plants++] = (Plant){.bus = i, .target = e->target[i], .switches = switches, .share = share};
            f->switches |= switches;
        }
        f->plant[e->where[i]].range[0] += r->q_min[u] - r->q[at];
        f->plant[e->where[i]].range[1] += r->q_max[u] - r->q[at];
    }
}

static void write_state(Flow *f, const States *states, int64_t k) {
    Equations *e = &f->e;
    const Pattern *p = e->pattern;
    const Regulation *r = f->r;
    double *turned = f->more;
    memset(turned, 0, f->slacks * sizeof(double));
    for (int s = 0; f->shared && s < f->slacks; s++) f->mismatch[f->slack[s]][0] = f->rest[s];
    EACH_PLANT f->mismatch[plant->bus][1] = plant->q;
    for (int i = 0; i < p->buses; i++)
        if (r->anchor[f->bus_row + p->bus[i]]) turned[f->group[i]] = f->start[i][0] - e->x[i][0];
    for (int i = 0; i < p->buses; i++) {
        int64_t at = f->bus_row + p->bus[i];
        states->va[at] = f->group[i] < 0 ? NAN : e->x[i][0] + turned[f->group[i]];
        states->vm[at] = f->group[i] < 0 ? NAN : e->x[i][1];
        r->lacking[at] = f->mismatch[i];
    }
    for (int u = 0; u < r->units; u++) r->p[f->unit_row + u] += f->share[u];
    if (!r->power) return;
    Pair *power = r->power + k * p->ends;
    for (int end = 0; end < p->ends; end++) {
        double vm = e->x[p->place[e->circuit->near[end]]][1];
        power[end] = conjugate(e->circuit->yff[end]) * (vm * vm) + e->through[p->position[end]];
    }
    for (int64_t o = states->first_opened[k]; o < states->first_opened[k + 1]; o++)
        power[states->opened[o]] = power[states->opened[o] + p->ends / 2] = (Pair){0, 0};
}

/* False if memory ran out. */
EXPORT bool power_flows(const Pattern *pattern, const Circuit *circuit, const States *states, const Regulation *r) {
    int64_t size = pattern->buses + r->units;
    Flow f = {.r = r};
    Pair **pairs[] = {&f.scheduled, &f.start, &f.phase, &f.mismatch, &f.step, &f.spread, &f.last_x, &f.converged_x};
    double **reals[] = {&f.pick_up, &f.last_pick_up, &f.more, &f.rest, &f.share, &f.total, &f.level};
    char *memory = calloc(size, 8 * sizeof(Pair) + 7 * sizeof(double) + sizeof(Plant) + 2 * sizeof(int) + 1), *next = memory;
    if (!memory || !open_equations(&f.e, pattern, circuit)) return free(memory), false;
    for (int k = 0; k < 8; k++, next += size * sizeof(Pair)) *pairs[k] = (Pair *)next;
    for (int k = 0; k < 7; k++, next += size * sizeof(double)) *reals[k] = (double *)next;
    f.plant = (Plant *)next, f.slack = (int *)(f.plant + size), f.group = f.slack + size, f.full = (bool *)(f.group + size);
    for (int64_t k = 0; k < states->count; k++) {
        read_state(&f, states, k);
        if ((r->outcome[k] = steady_state(&f)) == SOLVED) write_state(&f, states, k);
    }
    close_equations(&f.e);
    free(memory);
    return true;
}
