/* The power balance of the states in the lanes, and the LU factors of its Jacobian in 2 × 2 blocks. Buses are by place.

Every state has the same pattern, since an open branch is only an admittance of 0. Where an angle or a magnitude is fixed,
the bus's P or Q is the unknown in its place. The unknown for a magnitude is its relative change, which saves a division
in every entry. */

/* A pivot that has grown to this many times its bus's strength shows that an earlier one was too small. */
static const double MOST_GROWTH = 1e7;

/* The derivatives of a bus's power by an angle and by a magnitude. */
typedef struct { Complex by_va, by_vm; } Block;

typedef struct {
    const Pattern *pattern;
    const States *states;
    int64_t state[LANES];
    const Circuit *circuit[LANES];
    Pair *intact[LANES];        /* the values of `own` before any branch is opened */
    Mask *mask;                 /* the vector mask for each set of lanes */
    Complex *own, *yft;         /* the admittance from each bus to itself, and across each branch end */
    Complex *current, *scheduled;
    Lanes *free_va, *free_vm;   /* the lanes in which each bus's angle and magnitude are unknowns */
    Real *part, *link;          /* a plant's part in holding its own bus, or the bus at a link's other end */
    Real *va, *vm;
    Complex *voltage, *sum;     /* `sum` adds up the transfers into a bus's branches */
    Complex *mismatch, *by_vm;  /* what a bus draws beyond its schedule, and the derivative by its own magnitude */
    Complex *forward[2];
    Block *pivot, *lower, *upper;
    int32_t *where;
} Equations;

static void take_equations(Equations *e, Arena *arena, const States *states) {
    const Pattern *p = e->pattern = (e->states = states)->pattern;
    int64_t n = p->buses;
    for (int l = 0; l < LANES; l++) TAKE(e->intact[l], n);
    TAKE(e->own, n), TAKE(e->yft, 2 * p->branches), TAKE(e->current, n), TAKE(e->scheduled, n), TAKE(e->where, n);
    TAKE(e->free_va, n), TAKE(e->free_vm, n), TAKE(e->part, n), TAKE(e->link, 2 * p->links), TAKE(e->va, n), TAKE(e->vm, n);
    TAKE(e->voltage, n), TAKE(e->sum, n), TAKE(e->mismatch, n), TAKE(e->by_vm, n), TAKE(e->forward[0], n), TAKE(e->forward[1], n);
    TAKE(e->pivot, n), TAKE(e->lower, p->entries), TAKE(e->upper, p->entries);
    if (!TAKE(e->mask, 1 << LANES)) return;
    for (int lanes = 0; lanes < 1 << LANES; lanes++) EACH_LANE(l, lanes) e->mask[lanes][l] = UINT64_MAX;
}

/* What a branch end adds to its bus's own admittance. */
static Pair own_admittance(const Circuit *c, int64_t end) {
    int64_t m = c->pattern->branches;
    bool loop = c->pattern->end_place[end] == c->pattern->end_place[end < m ? end + m : end - m];
    return loop ? c->yff[end] + c->yft[end] : c->yff[end];
}

#define EACH_OPENED_END(states, k)                                                         \
    for (int64_t o = (states)->first_opened[k]; o < (states)->first_opened[(k) + 1]; o++) \
        for (int64_t m = (states)->pattern->branches, end = (states)->opened[o]; end < 2 * m; end += m)

/* Puts the admittances of state k in a lane. Most states differ from the last one there only in the branches that they open. */
static void load_circuit(Equations *e, int l, int64_t k) {
    const Pattern *p = e->pattern;
    const Circuit *c = e->states->circuit[k], *last = e->circuit[l];
    Pair *intact = e->intact[l];
    if (last && last->yft == c->yft) EACH_OPENED_END(e->states, e->state[l]) {
        set(e->yft + p->end_index[end], l, c->yft[end]);
        set(e->own + p->end_place[end], l, intact[p->end_place[end]]);
    }
    else for (int end = 0; end < 2 * p->branches; end++) set(e->yft + p->end_index[end], l, c->yft[end]);
    if (c != last) {
        for (int i = 0; i < p->buses; i++) intact[i] = c->shunt[p->bus[i]];
        for (int end = 0; end < 2 * p->branches; end++) intact[p->end_place[end]] += own_admittance(c, end);
        for (int i = 0; i < p->buses; i++) set(e->own + i, l, intact[i]), set(e->current + i, l, c->current[p->bus[i]]);
    }
    EACH_OPENED_END(e->states, k) {
        Complex *own = e->own + p->end_place[end];
        set(e->yft + p->end_index[end], l, (Pair){0, 0});
        set(own, l, get(own, l) - own_admittance(c, end));
    }
    e->state[l] = k, e->circuit[l] = c;
}

/* The transfers into branch b at its earlier bus i, and at its later bus. */
INLINE void transfers(const Equations *e, int i, int b, Complex *at_earlier, Complex *at_later) {
    Complex across = times_conjugate(e->voltage[i], e->voltage[e->pattern->later[b]]);
    *at_earlier = times_conjugate(across, e->yft[2 * b]);
    *at_later = times_conjugate((Complex){across.re, -across.im}, e->yft[2 * b + 1]);
}

static void add_hinges(Equations *e, int l) {
    const Circuit *c = e->circuit[l];
    for (int h = 0; h < c->hinges; h++) {
        int i = e->pattern->place[c->hinge_bus[h]];
        double vm = e->vm[i][l], above = vm - c->hinge_vm[h];
        if (!(above > 0)) continue;
        set(e->mismatch + i, l, get(e->mismatch + i, l) + (c->slope[h] + c->curvature[h] * above) * above);
        set(e->by_vm + i, l, get(e->by_vm + i, l) + (c->slope[h] + c->curvature[h] * (2 * above)) * vm);
    }
}

static void set_mismatch(Equations *e, Lanes lanes) {
    const Pattern *p = e->pattern;
    for (int i = 0; i < p->buses; i++) e->voltage[i] = scaled(phasor(e->va[i]), e->vm[i]), e->sum[i].re = e->sum[i].im = all(0);
    for (int i = 0; i < p->buses; i++) {
        Complex sum = e->sum[i], here, there;
        for (int b = p->first_branch[i]; b < p->first_branch[i + 1]; b++) {
            transfers(e, i, b, &here, &there);
            sum = plus(sum, here), e->sum[p->later[b]] = plus(e->sum[p->later[b]], there);
        }
        Real vm = e->vm[i];
        Complex own = scaled((Complex){e->own[i].re, -e->own[i].im}, vm * vm), drawn = plus(plus(sum, own), scaled(e->current[i], vm));
        e->sum[i] = sum, e->mismatch[i] = minus(drawn, e->scheduled[i]), e->by_vm[i] = plus(drawn, own);
    }
    EACH_LANE(l, lanes) add_hinges(e, l);
}

/* Adds the derivatives of a transfer by the voltage at place j, which is its far bus. */
INLINE void add_transfer(const Equations *e, Block *block, Complex transfer, int j) {
    block->by_va = plus(block->by_va, masked(e->mask[e->free_va[j]], (Complex){transfer.im, -transfer.re}));
    block->by_vm = plus(block->by_vm, masked(e->mask[e->free_vm[j]], transfer));
}

/* Vector by vector. GCC would clear a whole struct with a string instruction, which makes `factor` half as slow again. */
INLINE void clear(Block *block) { block->by_va.re = block->by_va.im = block->by_vm.re = block->by_vm.im = all(0); }

/* Sets the Jacobian's blocks below and to the right of place j, and returns the one on the diagonal. */
INLINE Block jacobian_at(Equations *e, int j) {
    const Pattern *p = e->pattern;
    for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) {
        clear(e->lower + r), clear(e->upper + r);
        if (p->link[r]) e->lower[r].by_vm.im = e->link[2 * p->link[r] - 2], e->upper[r].by_vm.im = e->link[2 * p->link[r] - 1];
    }
    for (int b = p->first_branch[j]; b < p->first_branch[j + 1]; b++) {
        Complex here, there;
        transfers(e, j, b, &here, &there);
        add_transfer(e, e->lower + p->branch_entry[b], there, j);
        add_transfer(e, e->upper + p->branch_entry[b], here, p->later[b]);
    }
    Mask free_va = e->mask[e->free_va[j]];
    Complex by_vm = masked(e->mask[e->free_vm[j]], e->by_vm[j]);
    return (Block){{pick(free_va, -e->sum[j].im, all(1)), only(free_va, e->sum[j].re)}, {by_vm.re, by_vm.im + e->part[j]}};
}

INLINE Complex times(const Block *a, Complex x) { return plus(scaled(a->by_va, x.re), scaled(a->by_vm, x.im)); }
INLINE Complex transposed_times(const Block *a, Complex x) { return (Complex){inner(a->by_va, x), inner(a->by_vm, x)}; }

INLINE void subtract_product(Block *from, const Block *a, const Block *b) {
    Complex by_va = times(a, b->by_va), by_vm = times(a, b->by_vm);
    from->by_va = minus(from->by_va, by_va), from->by_vm = minus(from->by_vm, by_vm);
}

/* Crout's method, with no exchange of buses. The blocks to the right of each pivot are scaled by its inverse.
While the blocks are at hand it does the forward substitution of `count` right sides, at most two, into `forward`. With none,
it keeps the pivots' inverses for `solve_transposed`. Returns the lanes whose factors are not to be trusted. */
static Lanes factor(Equations *e, Complex *const *right, int count) {
    const Pattern *p = e->pattern;
    Mask stable = ~(Mask){0};
    for (int j = 0; j < p->buses; j++) {
        Block pivot = jacobian_at(e, j);
        Complex first = count > 0 ? right[0][j] : pivot.by_va, second = count > 1 ? right[1][j] : first;
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) e->where[p->below[r]] = r;
        for (int s = p->first_left[j]; s < p->first_left[j + 1]; s++) {
            int q = p->left_entry[s], last = p->first_below[p->left[s] + 1];
            Block lower = e->lower[q], upper = e->upper[q];
            subtract_product(&pivot, &lower, &upper);
            if (count > 0) first = minus(first, times(&lower, e->forward[0][p->left[s]]));
            if (count > 1) second = minus(second, times(&lower, e->forward[1][p->left[s]]));
            for (int r = q + 1; r < last; r++) {
                int entry = e->where[p->below[r]];
                subtract_product(e->lower + entry, e->lower + r, &upper);
                subtract_product(e->upper + entry, &lower, e->upper + r);
            }
        }
        Complex a = pivot.by_va, b = pivot.by_vm;
        Real scale = 1 / (a.re * b.im - a.im * b.re), size = absolute(a.re) + absolute(a.im) + absolute(b.re) + absolute(b.im);
        stable &= (Mask)(size < MOST_GROWTH * p->strength[j]) & (Mask)(absolute(scale) < (double)INFINITY);
        Block inverse = (Block){scaled((Complex){b.im, -a.im}, scale), scaled((Complex){-b.re, a.re}, scale)};
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++)
            e->upper[r] = (Block){times(&inverse, e->upper[r].by_va), times(&inverse, e->upper[r].by_vm)};
        if (count == 0) e->pivot[j] = inverse;
        if (count > 0) e->forward[0][j] = times(&inverse, first);
        if (count > 1) e->forward[1][j] = times(&inverse, second);
    }
    return lanes_of(~stable);
}

/* The solutions replace the right sides. */
INLINE void substitute_backward(const Equations *e, Complex *const *right, int count) {
    const Pattern *p = e->pattern;
    for (int j = p->buses - 1; j >= 0; j--)
        for (int k = 0; k < count; k++) {
            Complex x = e->forward[k][j];
            for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) x = minus(x, times(e->upper + r, right[k][p->below[r]]));
            right[k][j] = x;
        }
}

static void solve_transposed(const Equations *e, Complex *restrict right) {
    const Pattern *p = e->pattern;
    for (int j = 0; j < p->buses; j++) {
        Complex x = right[j];
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++)
            right[p->below[r]] = minus(right[p->below[r]], transposed_times(e->upper + r, x));
    }
    for (int j = p->buses - 1; j >= 0; j--) {
        Complex x = right[j];
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) x = minus(x, transposed_times(e->lower + r, right[p->below[r]]));
        right[j] = transposed_times(e->pivot + j, x);
    }
}

/* A *row* is one lane's values in the buses' own order: all of `re`, and then all of `im`. */
static void to_row(const Pattern *p, const Complex *values, int l, double *row) {
    for (int i = 0; i < p->buses; i++) row[p->bus[i]] = values[i].re[l], row[p->buses + p->bus[i]] = values[i].im[l];
}

static void from_row(const Pattern *p, Complex *values, int l, const double *row) {
    for (int i = 0; i < p->buses; i++) set(values + i, l, (Pair){row[p->bus[i]], row[p->buses + p->bus[i]]});
}

/* Solves one lane in which `factor` was unstable. This overwrites the factors of all lanes. False if memory ran out. */
static bool solve_with_pivoting(Equations *e, Pivoting *pivoting, int l, double *rows, int64_t count, bool transposed) {
    const Pattern *p = e->pattern;
    Pair *blocks = malloc(2 * (p->buses + 2 * p->entries) * sizeof(Pair)), *next = blocks;
    if (!blocks) return false;
    for (int j = 0; j < p->buses; j++) e->pivot[j] = jacobian_at(e, j);
    const Block *parts[] = {e->pivot, e->lower, e->upper};
    for (int k = 0; k < 3; k++)
        for (int r = 0; r < (k ? p->entries : p->buses); r++) *next++ = get(&parts[k][r].by_va, l), *next++ = get(&parts[k][r].by_vm, l);
    pivoting((double *)blocks, rows, count, transposed);
    free(blocks);
    return true;
}
