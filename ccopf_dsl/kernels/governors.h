/* A shared balance. Each island's *pick-up*, the power that it needs beyond its schedule, is one more unknown. It goes to the
units by their weights, each stopping at its limit, and the island's slack bus covers the rest. */

/* Island number s of every lane's state. */
typedef struct {
    int slack[LANES];
    Real pick_up, last_pick_up, change, rest, moving; /* `moving` is the weight of the units that have not stopped */
} Island;

typedef struct {
    Real weight, room_up, room_down;
    Real share, part; /* the power that it takes of the pick-up, and its fraction of any further pick-up */
} Governor;

typedef struct {
    Lanes shared, unestimated; /* the lanes with a shared balance, and those whose pick-ups have no first estimate yet */
    int islands[LANES];
    Island *island;
    Governor *unit;
    Real *island_of;           /* by place; −1 at a dead bus */
    Complex *response;         /* the derivative of every unknown with respect to the pick-up */
} Governors;

static void take_governors(Governors *g, Arena *arena, const Pattern *p, int64_t most_islands) {
    TAKE(g->island, most_islands), TAKE(g->unit, p->units), TAKE(g->island_of, p->buses), TAKE(g->response, p->buses);
}

static void load_governors(Equations *e, Governors *g, int l, const Regulation *r) {
    const Pattern *p = e->pattern;
    const double *weight = r->governors, *p_min = weight + p->units, *p_max = p_min + p->units;
    bool shared = false;
    for (int u = 0; u < p->units; u++) shared |= weight[u] > 0;
    put(&g->shared, l, shared), g->islands[l] = 0;
    if (!shared) return;
    int32_t *number = memset(e->where, -1, p->buses * sizeof(int32_t));
    for (int s = 0; s < r->slacks; s++) {
        int64_t bus = r->slack_bus[s];
        if (number[r->island[bus]] < 0) g->island[number[r->island[bus]] = g->islands[l]++].slack[l] = p->place[bus];
    }
    for (int i = 0; i < p->buses; i++) g->island_of[i][l] = r->live[p->bus[i]] ? number[r->island[p->bus[i]]] : -1;
    for (int u = 0; u < p->units; u++) {
        Governor *unit = g->unit + u;
        unit->weight[l] = weight[u] > 0 ? weight[u] : 0, unit->share[l] = unit->part[l] = 0;
        unit->room_up[l] = weight[u] > 0 && p_max[u] > r->p[u] ? p_max[u] - r->p[u] : 0;
        unit->room_down[l] = weight[u] > 0 && p_min[u] < r->p[u] ? r->p[u] - p_min[u] : 0;
    }
}

/* Those of `lanes` whose state has a shared balance and an island number s. */
static Lanes with_island(const Governors *g, Lanes lanes, int s) {
    EACH_LANE(l, lanes) put(&lanes, l, s < g->islands[l]);
    return lanes;
}

INLINE Mask in_island(const Governors *g, int i, int s, Mask lanes) { return (Mask)(g->island_of[i] == (double)s) & lanes; }

/* Takes the units' shares of island s's pick-up off the mismatch. A unit moves by level × weight, until it has no room. */
static void share_out(Equations *e, Governors *g, int s, Lanes lanes) {
    const Pattern *p = e->pattern;
    Island *island = g->island + s;
    Mask active = e->mask[lanes], unestimated = e->mask[lanes & g->unestimated];
    if (lanes & g->unestimated) {
        Real lacking = {0};
        for (int i = 0; i < p->buses; i++) lacking += only(in_island(g, i, s, unestimated), e->mismatch[i].re);
        island->pick_up = pick(unestimated, lacking, island->pick_up);
    }
    Mask up = (Mask)(island->pick_up >= 0);
    Real sign = pick(up, all(1), all(-1)), level = {0}, left, moving;
    for (;;) {
        left = absolute(island->pick_up), moving = all(0);
        for (int u = 0; u < p->units; u++) {
            Real room = pick(up, g->unit[u].room_up, g->unit[u].room_down);
            Mask here = in_island(g, p->unit_place[u], s, active), stopped = (Mask)(room <= level * g->unit[u].weight);
            left -= only(here & stopped, room), moving += only(here & ~stopped, g->unit[u].weight);
        }
        Mask rises = (Mask)(moving > 0) & (Mask)(left / moving > level);
        if (!lanes_of(rises)) break;
        level = pick(rises, left / moving, level);
    }
    Real per_weight = 1 / moving;
    for (int u = 0; u < p->units; u++) {
        Governor *unit = g->unit + u;
        Real room = pick(up, unit->room_up, unit->room_down);
        Mask here = in_island(g, p->unit_place[u], s, active), stopped = (Mask)(room <= level * unit->weight);
        unit->share = pick(here, sign * pick(stopped, room, level * unit->weight), unit->share);
        unit->part = pick(here, only(~stopped, unit->weight * per_weight), unit->part);
        e->mismatch[p->unit_place[u]].re -= only(here, unit->share);
    }
    island->moving = moving, island->rest = only(~(Mask)(moving > 0), sign * left);
    EACH_LANE(l, lanes) e->mismatch[island->slack[l]].re[l] -= island->rest[l];
}

/* Sets `response` to the injections of a further pick-up of 1 in every island, to be solved with the Jacobian. */
static void set_further_pick_up(const Pattern *p, Governors *g, Lanes lanes) {
    memset(g->response, 0, p->buses * sizeof(Complex));
    for (int u = 0; u < p->units; u++) g->response[p->unit_place[u]].re += g->unit[u].part;
    EACH_LANE(l, lanes) for (Island *island = g->island; island < g->island + g->islands[l]; island++)
        if (!(island->moving[l] > 0)) g->response[island->slack[l]].re[l] = 1;
}

/* Changes island s's pick-up so that the step leaves the output of its slack bus as it is. */
static void rebalance(Equations *e, Governors *g, int s, Lanes lanes, Complex *step) {
    Island *island = g->island + s;
    EACH_LANE(l, lanes) island->change[l] = step[island->slack[l]].re[l] / g->response[island->slack[l]].re[l];
    for (int i = 0; i < e->pattern->buses; i++)
        step[i] = minus(step[i], masked(in_island(g, i, s, e->mask[lanes]), scaled(g->response[i], island->change)));
}
