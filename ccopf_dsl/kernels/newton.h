/* Newton's method for many states. All lanes evaluate and step together. Between steps each lane decides for itself: it shortens
its last step, switches plants, or hands in its state and takes the next. */

enum { MOST_STEPS = 40, STEPS_PER_HINGE = 8, MOST_HINGE_STEPS = 200, MOST_SWITCHINGS = 40, MOST_EARLY_SWITCHINGS = 14 };
static const double LARGEST_ANGLE_STEP = 1.5, LARGEST_VOLTAGE_STEP = 0.3, SHORTEST_STEP = 1e-3;
static const double MARGIN = 1e-8;    /* a plant switches only if its mode is wrong by more than this */
static const double PAST_HINGE = 1e-10;
static const double SETTLED = 3e-9;   /* the error that may be left in a voltage */
static const double ROUNDING = 4e-15; /* the mismatch that rounding can leave, for each p.u. of a bus's own admittance */

/* Which attempt at a state a lane is making. If Newton's method diverges, `after_newton` goes on to the next. */
typedef enum { FIRST_MODES, ALL_RELEASED, ALL_SWITCHED, LAST_TRY } Stage;

typedef struct {
    const Regulation *regulation;
    Stage stage;
    int steps, switchings;
    bool just_switched, shortened;
    double norm;                    /* the norm of the mismatch before the step on trial */
    double length, moved;           /* that step's length, or 0 if there is none, and its largest change of a voltage */
    uint64_t seen[MOST_SWITCHINGS]; /* the sets of modes that have been solved */
    Plant *worst;
    Pair *saved;                    /* the angles and magnitudes that the last of those sets led to */
    double *rows;                   /* for the pivoting solver */
} Progress;

typedef struct {
    const Flows *flows;
    Status status;
    int64_t next;           /* the first state that has had no lane yet */
    Lanes busy, ready;      /* the lanes that have a state, and those of them that wait for a step */
    Equations e;
    Governors governors;
    Plants plants[LANES];
    Progress progress[LANES];
    Lanes *has_q_equation;  /* false at a bus while its plant holds a voltage */
    Real *last_va, *last_vm;
    Real squares, worst;    /* the mismatch's squared norm, and its largest entry over the tolerance */
    Pair *scratch;
} Newton;

static void take_newton(Newton *f, Arena *arena) {
    const States *states = f->flows->states;
    int64_t n = states->pattern->buses, islands = 0;
    for (int64_t k = 0; k < states->count; k++)
        if (f->flows->regulation[k]->slacks > islands) islands = f->flows->regulation[k]->slacks;
    take_equations(&f->e, arena, states);
    take_governors(&f->governors, arena, states->pattern, islands);
    take_plants(f->plants, arena, states->pattern);
    for (int l = 0; l < LANES; l++) TAKE(f->progress[l].saved, n), TAKE(f->progress[l].rows, 4 * n);
    TAKE(f->has_q_equation, n), TAKE(f->last_va, n), TAKE(f->last_vm, n), TAKE(f->scratch, n);
}

INLINE Real tolerance_at(const Newton *f, int i) {
    return larger(all(f->flows->tolerance), ROUNDING * (absolute(f->e.own[i].re) + absolute(f->e.own[i].im)));
}

static void count_mismatch(Newton *f, int l, int i, double mismatch) {
    f->squares[l] += mismatch * mismatch, f->worst[l] = fmax(f->worst[l], fabs(mismatch) / tolerance_at(f, i)[l]);
}

static void evaluate(Newton *f) {
    Equations *e = &f->e;
    Governors *g = &f->governors;
    set_mismatch(e, f->busy);
    for (int s = 0, lanes; (lanes = with_island(g, f->busy, s)); s++) share_out(e, g, s, lanes);
    g->unestimated = 0;
    Real squares = {0}, worst = {0};
    for (int i = 0; i < e->pattern->buses; i++) {
        Real p = only(e->mask[e->free_va[i]], e->mismatch[i].re), q = only(e->mask[f->has_q_equation[i]], e->mismatch[i].im);
        squares += p * p + q * q, worst = larger(worst, larger(absolute(p), absolute(q)) / tolerance_at(f, i));
    }
    f->squares = squares, f->worst = worst;
    EACH_LANE(l, f->busy) {
        // Two kinds of equation remain: the slack bus's under a shared balance, and the parts of plants that regulate together.
        Plants *plants = f->plants + l;
        for (int s = 0; s < g->islands[l]; s++) count_mismatch(f, l, g->island[s].slack[l], e->mismatch[g->island[s].slack[l]].re[l]);
        if (!plants->grouped) continue;
        set_outputs(e, plants);
        EACH_PLANT(plants) plants->of_target[plant->target] = 0;
        EACH_PLANT(plants) if (!plant->mode) plants->of_target[plant->target] += plant->q;
        EACH_PLANT(plants) if (!plant->mode) count_mismatch(f, l, plant->bus, plant->q - plant->part * plants->of_target[plant->target]);
    }
}

/* Turns the mismatch into Newton's step, in place. */
static void find_steps(Newton *f) {
    Equations *e = &f->e;
    Governors *g = &f->governors;
    const Pattern *p = e->pattern;
    Complex *right[] = {e->mismatch, g->response};
    int count = f->ready & g->shared ? 2 : 1;
    if (count == 2) set_further_pick_up(p, g, f->ready);
    Lanes unstable = factor(e, right, count) & f->ready;
    for (int k = 0; k < count; k++) EACH_LANE(l, unstable) to_row(p, right[k], l, f->progress[l].rows + 2 * p->buses * k);
    count == 2 ? substitute_backward(e, right, 2) : substitute_backward(e, right, 1);
    EACH_LANE(l, unstable) {
        int own = g->islands[l] ? 2 : 1;
        if (!solve_with_pivoting(e, f->flows->pivoting, l, f->progress[l].rows, own, false)) f->status = OUT_OF_MEMORY;
        for (int k = 0; k < own; k++) from_row(p, right[k], l, f->progress[l].rows + 2 * p->buses * k);
    }
    for (int s = 0, lanes; (lanes = with_island(g, f->ready, s)); s++) rebalance(e, g, s, lanes, e->mismatch);
}

/* Takes the step in the lanes that are ready. It is shortened if it would change a magnitude, or the angle across a branch,
by more than the LARGEST_*_STEP. */
static void take_steps(Newton *f) {
    Equations *e = &f->e;
    const Pattern *p = e->pattern;
    Complex *step = e->mismatch;
    Mask ready = e->mask[f->ready];
    Real angle = {0}, magnitude = {0}, across = {0};
    for (int i = 0; i < p->buses; i++) {
        step[i].re = only(e->mask[e->free_va[i] & f->ready], step[i].re);
        step[i].im = only(e->mask[e->free_vm[i] & f->ready], step[i].im * e->vm[i]);
        angle = larger(angle, absolute(step[i].re)), magnitude = larger(magnitude, absolute(step[i].im));
    }
    if (lanes_of((Mask)(2 * angle > LARGEST_ANGLE_STEP)))
        for (int i = 0; i < p->buses; i++)
            for (int b = p->first_branch[i]; b < p->first_branch[i + 1]; b++)
                across = larger(across, absolute(step[i].re - step[p->later[b]].re));
    Real length = 1 / larger(all(1), larger(across / LARGEST_ANGLE_STEP, magnitude / LARGEST_VOLTAGE_STEP));
    for (int i = 0; i < p->buses; i++) {
        f->last_va[i] = pick(ready, e->va[i], f->last_va[i]), e->va[i] -= only(ready, step[i].re * length);
        f->last_vm[i] = pick(ready, e->vm[i], f->last_vm[i]), e->vm[i] -= only(ready, step[i].im * length);
    }
    EACH_LANE(l, f->ready) {
        f->progress[l].shortened = false, f->progress[l].length = length[l], f->progress[l].moved = larger(angle, magnitude)[l];
        for (Island *island = f->governors.island; island < f->governors.island + f->governors.islands[l]; island++)
            island->last_pick_up[l] = island->pick_up[l], island->pick_up[l] += island->change[l] * length[l];
    }
    f->ready = 0;
}

static void shorten_step(Newton *f, int l, double share) {
    Equations *e = &f->e;
    for (int i = 0; i < e->pattern->buses; i++) {
        e->va[i][l] = f->last_va[i][l] + (e->va[i][l] - f->last_va[i][l]) * share;
        e->vm[i][l] = f->last_vm[i][l] + (e->vm[i][l] - f->last_vm[i][l]) * share;
    }
    for (Island *island = f->governors.island; island < f->governors.island + f->governors.islands[l]; island++)
        island->pick_up[l] = island->last_pick_up[l] + (island->pick_up[l] - island->last_pick_up[l]) * share;
    f->progress[l].length *= share, f->progress[l].shortened = true;
}

/* The fraction of the step on trial that reaches just past the first hinge on its way, or 1 if it crosses none. */
static double first_hinge(const Newton *f, int l) {
    const Circuit *c = f->e.circuit[l];
    double share = 1;
    for (int h = 0; h < c->hinges; h++) {
        int i = c->pattern->place[c->hinge_bus[h]];
        double from = f->last_vm[i][l], to = f->e.vm[i][l], hinge = c->hinge_vm[h];
        if ((from > hinge) != (to > hinge)) share = fmin(share, (fabs(hinge - from) + PAST_HINGE) / fabs(to - from));
    }
    return share;
}

static void modes_changed(Newton *f, int l) {
    EACH_PLANT(f->plants + l) put(f->has_q_equation + plant->bus, l, plant->mode != HOLDING);
}

/* Starts Newton's method from the lane's present voltages and modes. */
static void begin(Newton *f, int l, Stage stage) {
    Progress *lane = f->progress + l;
    lane->stage = stage, lane->steps = 0, lane->length = 0, lane->just_switched = false;
    modes_changed(f, l);
}

static void take_next_state(Newton *f, int l) {
    const Pattern *p = f->e.pattern;
    put(&f->busy, l, f->next < f->e.states->count);
    if (f->next == f->e.states->count) return;
    const Regulation *r = f->flows->regulation[f->next];
    bool same = r == f->progress[l].regulation && f->e.states->circuit[f->next] == f->e.circuit[l];
    load_circuit(&f->e, l, f->next++);
    if (same) start(&f->e, f->plants + l, r);
    else {
        if (!load_regulation(&f->e, f->plants + l, r)) f->status = INVALID;
        load_governors(&f->e, &f->governors, l, r);
        for (int i = 0; i < p->buses; i++) put(f->has_q_equation + i, l, r->live[p->bus[i]]);
    }
    put(&f->governors.unestimated, l, true);
    f->progress[l].regulation = r;
    f->progress[l].switchings = 0;
    begin(f, l, FIRST_MODES);
}

static void write_state(Newton *f, int l) {
    Equations *e = &f->e;
    const Governors *g = &f->governors;
    const Pattern *p = e->pattern;
    const Regulation *r = f->progress[l].regulation;
    int64_t k = e->state[l], m = p->branches;
    double *vm = f->flows->vm + k * p->buses, *va = f->flows->va + k * p->buses, *turn = memset(f->scratch, 0, p->buses * sizeof(double));
    for (int a = 0; a < r->anchors; a++) {
        int64_t bus = r->anchor_bus[a];
        turn[r->island[bus]] = (isnan(r->va[bus]) ? 0 : r->va[bus]) - e->va[p->place[bus]][l];
    }
    for (int i = 0; i < p->buses; i++) {
        int bus = p->bus[i];
        va[bus] = r->live[bus] ? e->va[i][l] + turn[r->island[bus]] : NAN, vm[bus] = r->live[bus] ? e->vm[i][l] : NAN;
    }

    Pair *lacking = f->scratch;
    for (int u = 0; u < p->units; u++) lacking[p->unit_place[u]] = (Pair){0, 0};
    for (int s = 0; s < r->slacks; s++) lacking[p->place[r->slack_bus[s]]][0] = e->mismatch[p->place[r->slack_bus[s]]].re[l];
    for (int s = 0; s < g->islands[l]; s++) lacking[g->island[s].slack[l]][0] = g->island[s].rest[l];
    set_outputs(e, f->plants + l);
    EACH_PLANT(f->plants + l) lacking[plant->bus][1] = plant->q;
    for (int u = 0; u < p->units; u++) {
        f->flows->lacking[k * p->units + u] = lacking[p->unit_place[u]];
        f->flows->p[k * p->units + u] = r->p[u] + (g->islands[l] ? g->unit[u].share[l] : 0);
    }

    if (!f->flows->power) return;
    Pair *voltage = f->scratch, *power = f->flows->power + 2 * m * k;
    for (int i = 0; i < p->buses; i++) voltage[i] = get(e->voltage + i, l);
    for (int64_t end = 0; end < 2 * m; end++) {
        Pair near = voltage[p->end_place[end]];
        power[end] = conjugate(e->circuit[l]->yff[end]) * dot(near, near) + transfer(e->circuit[l], voltage, end, end < m ? end + m : end - m);
    }
    for (int64_t o = e->states->first_opened[k]; o < e->states->first_opened[k + 1]; o++)
        power[e->states->opened[o]] = power[e->states->opened[o] + m] = (Pair){0, 0};
}

static void finish(Newton *f, int l, bool solved) {
    if ((f->flows->solved[f->e.state[l]] = solved)) write_state(f, l);
    take_next_state(f, l);
}

static bool was_seen(const Progress *lane, uint64_t modes) {
    for (int k = 0; k < lane->switchings; k++)
        if (lane->seen[k] == modes) return true;
    return false;
}

/* Once Newton's method has converged, every plant in the wrong mode switches. If these modes have been solved before, the
switching is cycling. Then only one plant switches: the most wrong of those whose switch gives a new set of modes. */
static void next_modes(Newton *f, int l) {
    Equations *e = &f->e;
    Progress *lane = f->progress + l;
    Plants *plants = f->plants + l;
    lane->worst = plants->switches ? most_wrong(e, plants, MARGIN) : NULL;
    if (!lane->worst || lane->switchings == MOST_SWITCHINGS) {
        finish(f, l, !lane->worst);
        return;
    }
    uint64_t modes = 0;
    const Plant *chosen = NULL;
    EACH_PLANT(plants) modes += fingerprint(plant, plant->saved_mode = plant->mode);
    if (was_seen(lane, modes)) EACH_PLANT(plants) {
        bool may = plant->switches && (plant->mode || plant->wrong > MARGIN) && (!chosen || plant->wrong > chosen->wrong);
        if (may && !was_seen(lane, modes - fingerprint(plant, plant->mode) + fingerprint(plant, plant->wanted_mode))) chosen = plant;
    }
    lane->seen[lane->switchings++] = modes;
    for (int i = 0; i < e->pattern->buses; i++) lane->saved[i] = (Pair){e->va[i][l], e->vm[i][l]};
    switch_modes(e, plants, chosen, MARGIN);
    begin(f, l, ALL_SWITCHED);
}

/* On a resistive feeder, no reactive power may be able to hold a set-point. So every plant that may switch, except at a slack
bus, is fixed at its scheduled Q, to see which way its voltage drifts. Returns false if there is no such plant. */
static bool release_all(Newton *f, int l) {
    Plants *plants = f->plants + l;
    bool any = false;
    start(&f->e, plants, f->progress[l].regulation);
    EACH_PLANT(plants) if (plant->switches && f->e.free_va[plant->bus] >> l & 1) plant->mode = AT_SCHEDULE, any = true;
    apply_modes(&f->e, plants);
    return any;
}

static void after_newton(Newton *f, int l, bool converged) {
    Equations *e = &f->e;
    Progress *lane = f->progress + l;
    Plants *plants = f->plants + l;
    if (!converged) put(&f->governors.unestimated, l, true);
    if (f->flows->roughly > 0) finish(f, l, converged);
    else if (converged && lane->stage != ALL_RELEASED) next_modes(f, l);
    else if (converged) {
        EACH_PLANT(plants) if (plant->mode == AT_SCHEDULE) {
            bool sags = e->vm[plant->target][l] < plant->set_point;
            plant->mode = isinf(sags ? plant->q_max : plant->q_min) ? HOLDING : sags ? AT_Q_MAX : AT_Q_MIN;
        }
        apply_modes(e, plants);
        begin(f, l, LAST_TRY);
    } else if (lane->stage == ALL_SWITCHED) {
        for (int i = 0; i < e->pattern->buses; i++) e->va[i][l] = lane->saved[i][0], e->vm[i][l] = lane->saved[i][1];
        EACH_PLANT(plants) plant->mode = plant->saved_mode;
        switch_modes(e, plants, lane->worst, MARGIN);
        begin(f, l, LAST_TRY);
    } else if (lane->stage == FIRST_MODES && release_all(f, l)) begin(f, l, ALL_RELEASED);
    else finish(f, l, false);
}

static bool is_positive(const Equations *e, int l) {
    bool positive = true;
    for (int i = 0; i < e->pattern->buses; i++) positive &= e->vm[i][l] > 0;
    return positive;
}

/* Looks at a lane's new mismatch. Afterwards the lane is either ready for a step, or has changed and needs evaluating again. */
static void decide(Newton *f, int l) {
    Progress *lane = f->progress + l;
    Plants *plants = f->plants + l;
    double norm = sqrt(f->squares[l]), worst = isfinite(norm) ? f->worst[l] : INFINITY;
    if (lane->length && !(norm < lane->norm || worst <= 1)) {
        // A step from a flat part of a device's curve overshoots a steep part. So stop on the steep part, even if the norm rises.
        double share = lane->shortened ? first_hinge(f, l) : 1;
        if (share < 1) shorten_step(f, l, share), lane->norm = INFINITY;
        else if (lane->length > 3 * SHORTEST_STEP) shorten_step(f, l, 1. / 3);
        else after_newton(f, l, false);
        return;
    }
    // Near a collapse a small mismatch still leaves a large error, which is estimated from the rate of convergence.
    double error = lane->length && norm < lane->norm / 2 ? lane->moved * norm / lane->norm : 0;
    bool met = !lane->just_switched && worst <= 1 && (error < SETTLED || worst < 0.02);
    bool may_switch = f->flows->roughly > 0 && plants->switches && (met || (lane->length && norm < f->flows->roughly));
    double margin = met ? MARGIN : fmax(MARGIN, norm / 100);
    double most_steps = MOST_STEPS + fmin(STEPS_PER_HINGE * f->e.circuit[l]->hinges, MOST_HINGE_STEPS);
    lane->norm = norm, lane->length = 0;
    if ((lane->just_switched = may_switch && most_wrong(&f->e, plants, margin))) {
        switch_modes(&f->e, plants, NULL, margin);
        modes_changed(f, l);
        if (lane->switchings++ == MOST_EARLY_SWITCHINGS) after_newton(f, l, false);
    } else if (met || lane->steps++ >= most_steps || !isfinite(norm)) after_newton(f, l, met && is_positive(&f->e, l));
    else put(&f->ready, l, true);
}

EXPORT Status FOR_THESE_LANES(power_flows)(const Flows *flows) {
    Newton f = {.flows = flows};
    Arena arena = {0};
    take_newton(&f, &arena);
    if (!allocate(&arena)) return OUT_OF_MEMORY;
    take_newton(&f, &arena);
    for (int l = 0; l < LANES; l++) take_next_state(&f, l);
    while (f.busy && f.status == DONE) {
        evaluate(&f);
        EACH_LANE(l, f.busy & ~f.ready) decide(&f, l);
        // An evaluation costs about a third of a step, so it pays to let that many other lanes get ready first.
        if (f.status != DONE || 3 * __builtin_popcount(f.busy & ~f.ready) >= __builtin_popcount(f.ready)) continue;
        find_steps(&f);
        take_steps(&f);
    }
    return_memory(arena.base);
    return f.status;
}
