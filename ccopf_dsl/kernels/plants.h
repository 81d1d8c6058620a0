/* Voltage regulation in one lane: which plants hold a voltage, and which have stopped at a reactive limit. */

enum { AT_Q_MIN = -1, HOLDING, AT_Q_MAX, AT_SCHEDULE };

/* The units of one bus that regulate. Reactive powers count from their scheduled output. */
typedef struct {
    int bus, target;
    bool switches, grouped;          /* `grouped` if another plant regulates the same target */
    int mode, saved_mode, wanted_mode;
    Real *in_jacobian;               /* the Jacobian's entry for its `part` */
    double share, part, set_point;   /* `part` is its share among the plants that are holding */
    double scheduled, q_min, q_max;  /* `scheduled` is the net Q of its whole bus */
    double q, wrong;                 /* `wrong` is the reactive power by which it is in the wrong mode */
} Plant;

typedef struct {
    int lane, count;
    bool switches, grouped; /* whether these hold for any plant */
    Plant *plant;
    double *of_target;      /* room for one figure at each place */
} Plants;

#define EACH_PLANT(plants) for (Plant *plant = (plants)->plant; plant < (plants)->plant + (plants)->count; plant++)

static void take_plants(Plants *plants, Arena *arena, const Pattern *p) {
    for (int l = 0; l < LANES; l++) plants[l].lane = l, TAKE(plants[l].plant, p->units), TAKE(plants[l].of_target, p->buses);
}

/* The Jacobian's entry in a plant's row and its target's column, or NULL if the pattern has none. */
static Real *entry_of(Equations *e, int bus, int target) {
    const Pattern *p = e->pattern;
    int earlier = bus < target ? bus : target, later = bus < target ? target : bus;
    if (bus == target) return e->part + bus;
    for (int r = p->first_below[earlier]; r < p->first_below[earlier + 1]; r++)
        if (p->below[r] == later && p->link[r]) return e->link + 2 * p->link[r] - 2 + (bus < target);
    return NULL;
}

/* A voltage is held while any of its plants is within its limits, and those plants share the reactive power that it takes. */
static void apply_modes(Equations *e, Plants *plants) {
    int l = plants->lane;
    double *total = plants->of_target;
    EACH_PLANT(plants) total[plant->target] = 0;
    EACH_PLANT(plants) total[plant->target] += plant->mode ? 0 : plant->share;
    EACH_PLANT(plants) {
        bool held = total[plant->target] > 0;
        (*plant->in_jacobian)[l] = plant->part = plant->mode ? 0 : plant->share / total[plant->target];
        plant->q = plant->mode == AT_Q_MAX ? plant->q_max : plant->mode == AT_Q_MIN ? plant->q_min : 0;
        e->scheduled[plant->bus].im[l] = plant->scheduled + plant->q;
        put(e->free_vm + plant->target, l, !held);
        if (held) e->vm[plant->target][l] = plant->set_point;
    }
}

/* Sets the starting voltages and modes. A dead bus gets a flat voltage. */
static void start(Equations *e, Plants *plants, const Regulation *r) {
    const Pattern *p = e->pattern;
    for (int i = 0, l = plants->lane; i < p->buses; i++) {
        int bus = p->bus[i];
        bool given = r->live[bus] && !isnan(r->vm[bus] + r->va[bus]);
        e->va[i][l] = given ? r->va[bus] : 0, e->vm[i][l] = given ? r->vm[bus] : 1;
    }
    EACH_PLANT(plants) plant->mode = r->mode ? (r->mode[p->bus[plant->bus]] > 0) - (r->mode[p->bus[plant->bus]] < 0) : HOLDING;
    apply_modes(e, plants);
}

/* Puts a state's injections, unknowns and plants in a lane that has its circuit. False if the pattern lacks a plant's link. */
static bool load_regulation(Equations *e, Plants *plants, const Regulation *r) {
    const Pattern *p = e->pattern;
    int l = plants->lane;
    for (int i = 0; i < p->buses; i++) {
        bool live = r->live[p->bus[i]];
        set(e->scheduled + i, l, -e->circuit[l]->load[p->bus[i]]);
        put(e->free_va + i, l, live), put(e->free_vm + i, l, live), e->part[i][l] = !live, e->where[i] = -1;
    }
    for (int k = 0; k < 2 * p->links; k++) e->link[k][l] = 0;
    for (int s = 0; s < r->slacks; s++) put(e->free_va + p->place[r->slack_bus[s]], l, false);
    plants->count = 0, plants->switches = plants->grouped = false;
    for (int u = 0; u < p->units; u++) {
        int i = p->unit_place[u], bus = p->bus[i], target = r->target ? r->target[bus] : bus;
        set(e->scheduled + i, l, get(e->scheduled + i, l) + (Pair){r->p[u], r->q[u]});
        if (!r->holding[u]) continue;
        if (e->where[i] < 0)
            plants->plant[e->where[i] = plants->count++] = (Plant){
                .bus = i, .target = p->place[target], .switches = r->switching[target], .set_point = r->set_point[target],
                .share = r->share ? r->share[bus] : 1, .in_jacobian = entry_of(e, i, p->place[target]),
            };
        plants->plant[e->where[i]].q_min += r->q_min[u] - r->q[u], plants->plant[e->where[i]].q_max += r->q_max[u] - r->q[u];
    }
    EACH_PLANT(plants) plants->of_target[plant->target] = 0;
    EACH_PLANT(plants) plants->of_target[plant->target]++;
    EACH_PLANT(plants) {
        if (!plant->in_jacobian) return false;
        plant->scheduled = e->scheduled[plant->bus].im[l], plant->grouped = plants->of_target[plant->target] > 1;
        plants->switches |= plant->switches, plants->grouped |= plant->grouped;
    }
    start(e, plants, r);
    return true;
}

/* A holding plant gives whatever reactive power its bus lacks. */
static void set_outputs(const Equations *e, Plants *plants) {
    EACH_PLANT(plants) if (!plant->mode) plant->q = e->mismatch[plant->bus].im[plants->lane];
}

/* Sets each plant's `wrong` and `wanted_mode`. Returns the most wrong plant, or NULL if none is beyond the margin. */
static Plant *most_wrong(const Equations *e, Plants *plants, double margin) {
    int l = plants->lane;
    double *level = plants->of_target;
    Plant *worst = NULL;
    set_outputs(e, plants);
    EACH_PLANT(plants) if (plant->grouped && !plant->mode) level[plant->target] = plant->q / plant->share;
    EACH_PLANT(plants) {
        plant->wanted_mode = plant->mode ? HOLDING : plant->q > plant->q_max ? AT_Q_MAX : AT_Q_MIN;
        if (!plant->switches || (plant->mode && plant->q_min == plant->q_max)) plant->wrong = 0;
        else if (!plant->mode) plant->wrong = plant->q > plant->q_max ? plant->q - plant->q_max : plant->q_min - plant->q;
        else if (e->free_vm[plant->target] >> l & 1) {
            // A voltage on the wrong side of its set-point counts as the reactive power that would move it so far.
            Pair own = get(e->own + plant->bus, l);
            plant->wrong = plant->mode * (e->vm[plant->target][l] - plant->set_point) * sqrt(dot(own, own));
        }
        // Another plant holds the voltage. This one leaves its limit once its share would be within that limit.
        else plant->wrong = plant->mode * (plant->q - plant->share * level[plant->target]);
        if (plant->wrong > (worst ? worst->wrong : margin)) worst = plant;
    }
    return worst;
}

/* Switches the `chosen` plant or, if that is NULL, all that are wrong by more than the margin. */
static void switch_modes(Equations *e, Plants *plants, const Plant *chosen, double margin) {
    EACH_PLANT(plants) if (chosen ? plant == chosen : plant->wrong > margin) plant->mode = plant->wanted_mode;
    apply_modes(e, plants);
}

/* A hash of a plant's mode. The sum over all plants identifies a set of modes. */
static uint64_t fingerprint(const Plant *plant, int mode) {
    uint64_t x = (4 * (uint64_t)plant->bus + (uint64_t)(mode + 2)) * 0x9e3779b97f4a7c15;
    return (x ^ x >> 29) * x;
}
