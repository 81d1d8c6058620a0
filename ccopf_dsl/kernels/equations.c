/* The power balance of one state, and the LU factors of its Jacobian in 2 × 2 blocks.

Every state has the base state's pattern, since an open branch is only an admittance of 0. There is no pivoting between
buses, so `factor` can fail where a general solver would not, and the caller then turns to one. */

#include "kernels.h"

static inline Pair times(Block a, Pair x) { return a.by_va * x[0] + a.by_vm * x[1]; }
static inline Pair transposed_times(Block a, Pair x) { return (Pair){dot(a.by_va, x), dot(a.by_vm, x)}; }

static inline void subtract_product(Block *from, Block a, Block b) {
    from->by_va -= times(a, b.by_va);
    from->by_vm -= times(a, b.by_vm);
}

typedef struct {
    int64_t size;
    const int64_t *first, *neighbour;
} Graph;

/* Counts the entries below the diagonal of a graph's factors, and lists them as column × size + row if there are `keys`. */
EXPORT bool fill(const Graph *g, int64_t *count, int64_t *keys) {
    int64_t *parent = calloc(2 * g->size, sizeof(int64_t)), *reached = parent + g->size;
    if (!parent) return false;
    *count = 0;
    for (int64_t row = 0; row < g->size; row++)
        for (int64_t k = g->first[row]; k < g->first[row + 1]; k++)
            for (int64_t j = g->neighbour[k]; j < row && reached[j] != row; j = parent[j]) {
                if (keys) keys[*count] = j * g->size + row;
                ++*count, reached[j] = row, parent[j] = parent[j] ? parent[j] : row;
            }
    free(parent);
    return true;
}

bool open_equations(Equations *e, const Pattern *pattern, const Circuit *circuit) {
    int64_t n = pattern->buses, ends = pattern->ends, blocks = n + 2 * pattern->entries;
    Pair *memory = calloc(7 * n + 2 * ends + 2 * blocks, sizeof(Pair));
    if (!memory) return false;
    *e = (Equations){
        .pattern = pattern, .circuit = circuit, .own = memory, .x = memory + n, .voltage = memory + 2 * n,
        .sum = memory + 3 * n, .unknown = memory + 4 * n, .where = (int32_t *)(memory + 5 * n), .yft = memory + 7 * n,
        .through = memory + 7 * n + ends, .blocks = (Block *)(memory + 7 * n + 2 * ends),
        .part = (double *)(memory + 6 * n),
    };
    e->target = e->where + n, e->link = e->target + n;
    return true;
}

void close_equations(Equations *e) { free(e->own); }

static int block_of(const Pattern *p, int row, int column) {
    if (row == column) return row;
    int r = p->first_below[row < column ? row : column];
    while (p->below[r] != (row < column ? column : row)) r++;
    return p->buses + 2 * r + (row < column);
}

/* The admittances of state k, and its voltages. A dead bus gets a flat one. */
void set_state(Equations *e, const States *states, int64_t k) {
    const Pattern *p = e->pattern;
    const Circuit *c = e->circuit;
    for (int i = 0; i < p->buses; i++) {
        int64_t at = k * p->buses + p->bus[i];
        e->x[i] = isnan(states->vm[at]) ? (Pair){0, 1} : (Pair){states->va[at], states->vm[at]};
        e->own[i] = c->shunt[p->bus[i]];
        e->target[i] = states->target ? p->place[states->target[at]] : i;
        e->link[i] = block_of(p, i, e->target[i]);
    }
    for (int end = 0; end < p->ends; end++) {
        e->yft[p->position[end]] = c->yft[end];
        e->own[p->place[c->near[end]]] += c->yff[end];
    }
    for (int64_t o = states->first_opened[k]; o < states->first_opened[k + 1]; o++)
        for (int64_t end = states->opened[o]; end < p->ends; end += p->ends / 2) {
            e->yft[p->position[end]] = (Pair){0, 0};
            e->own[p->place[c->near[end]]] -= c->yff[end];
        }
}

/* From `voltage`. */
void set_flows(Equations *e) {
    const Pattern *p = e->pattern;
    for (int i = 0; i < p->buses; i++) {
        Pair sum = {0, 0}, near = e->voltage[i];
        for (int end = p->first_end[i]; end < p->first_end[i + 1]; end++)
            sum += e->through[end] = product(near, conjugate(product(e->yft[end], e->voltage[p->far[end]])));
        e->sum[i] = sum;
    }
}

/* A voltage that is no unknown gives its column to the power that holds it. */
static void set_jacobian(Equations *e) {
    const Pattern *p = e->pattern;
    memset(e->blocks + p->buses, 0, 2 * p->entries * sizeof(Block));
    for (int i = 0; i < p->buses; i++) {
        Pair unknown = e->unknown[i];
        Pair by_vm = 2 * conjugate(e->own[i]) * e->x[i][1] + e->sum[i] / e->x[i][1] + voltage_dependent(e, i, true);
        e->blocks[i] = (Block){unknown[0] ? times_j(e->sum[i]) : (Pair){1, 0}, unknown[1] ? by_vm : (Pair){0, 0}};
    }
    for (int i = 0; i < p->buses; i++) e->blocks[e->link[i]].by_vm[1] += e->part[i];
    for (int end = 0; end < p->ends; end++) {
        int far = p->far[end];
        Block *block = e->blocks + p->block[end];
        block->by_va -= times_j(e->through[end]) * e->unknown[far][0];
        block->by_vm += e->through[end] * (e->unknown[far][1] / e->x[far][1]);
    }
}

/* Column by column. Each pivot is replaced by its inverse, which also scales the entries to its right. */
bool factor(Equations *e) {
    const Pattern *p = e->pattern;
    Block *restrict pivots = e->blocks, (*restrict entries)[2] = (Block(*)[2])(e->blocks + p->buses);
    set_jacobian(e);
    for (int j = 0; j < p->buses; j++) {
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) e->where[p->below[r]] = r;
        Block pivot = pivots[j];
        for (int s = p->first_left[j]; s < p->first_left[j + 1]; s++) {
            int q = p->left_entry[s], last = p->first_below[p->left[s] + 1];
            Block lower = entries[q][0], upper = entries[q][1];
            subtract_product(&pivot, lower, upper);
            for (int r = q + 1; r < last; r++) {
                Block *target = entries[e->where[p->below[r]]];
                subtract_product(target, entries[r][0], upper);
                subtract_product(target + 1, lower, entries[r][1]);
            }
        }
        double scale = 1 / (pivot.by_va[0] * pivot.by_vm[1] - pivot.by_va[1] * pivot.by_vm[0]);
        if (!isfinite(scale)) return false;
        Block inverse = {(Pair){pivot.by_vm[1], -pivot.by_va[1]} * scale, (Pair){-pivot.by_vm[0], pivot.by_va[0]} * scale};
        pivots[j] = inverse;
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++)
            entries[r][1] = (Block){times(inverse, entries[r][1].by_va), times(inverse, entries[r][1].by_vm)};
    }
    return true;
}

void solve(const Equations *e, Pair *restrict right) {
    const Pattern *p = e->pattern;
    const Block *entries = e->blocks + p->buses;
    for (int j = 0; j < p->buses; j++) {
        Pair x = right[j] = times(e->blocks[j], right[j]);
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) right[p->below[r]] -= times(entries[2 * r], x);
    }
    for (int j = p->buses - 1; j >= 0; j--) {
        Pair x = right[j];
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) x -= times(entries[2 * r + 1], right[p->below[r]]);
        right[j] = x;
    }
}

void solve_transposed(const Equations *e, Pair *restrict right) {
    const Pattern *p = e->pattern;
    const Block *entries = e->blocks + p->buses;
    for (int j = 0; j < p->buses; j++)
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++)
            right[p->below[r]] -= transposed_times(entries[2 * r + 1], right[j]);
    for (int j = p->buses - 1; j >= 0; j--) {
        Pair x = right[j];
        for (int r = p->first_below[j]; r < p->first_below[j + 1]; r++) x -= transposed_times(entries[2 * r], right[p->below[r]]);
        right[j] = transposed_times(e->blocks[j], x);
    }
}
