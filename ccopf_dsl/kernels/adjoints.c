/* What screening needs for the derivatives of a state's limits. The rows of state k are first_row[k] : first_row[k + 1]. */

#include "kernels.h"

static void set_point(Equations *e, const States *states, int64_t k) {
    set_state(e, states, k);
    for (int i = 0; i < e->pattern->buses; i++) e->voltage[i] = phasor(e->x[i][0]) * e->x[i][1];
    set_flows(e);
}

/* Solves with each state's transposed Jacobian, in place; NaN where that is singular. Rows have the angles' slots, then
the magnitudes'. False if memory ran out. */
EXPORT bool adjoints(const Pattern *p, const Circuit *circuit, const States *states, const int64_t *first_row,
                     const bool *fixed, double *rows) {
    int64_t n = p->buses;
    Equations e;
    if (!open_equations(&e, p, circuit)) return false;
    for (int64_t k = 0; k < states->count; k++, fixed += 2 * n) {
        set_point(&e, states, k);
        for (int i = 0; i < n; i++) e.unknown[i] = (Pair){!fixed[p->bus[i]], !fixed[n + p->bus[i]]};
        for (int i = 0; i < n; i++) {
            int64_t at = k * n + p->bus[i];
            e.part[i] = states->part && !isnan(states->vm[at]) ? states->part[at] : fixed[n + p->bus[i]];
        }
        double regular = factor(&e) ? 1 : NAN;
        for (double *row = rows + 2 * n * first_row[k]; row < rows + 2 * n * first_row[k + 1]; row += 2 * n) {
            Pair *right = e.voltage;
            for (int i = 0; i < n; i++) right[i] = (Pair){row[p->bus[i]], row[n + p->bus[i]]} * regular;
            solve_transposed(&e, right);
            for (int i = 0; i < n; i++) row[p->bus[i]] = right[i][0], row[n + p->bus[i]] = right[i][1];
        }
    }
    close_equations(&e);
    return true;
}

/* For each row of weights on the buses' P and Q: the derivatives of the weighted power into each branch, by the angle
across it, by its from bus's magnitude, and by its to bus's. `slopes` has those three for each row. */
EXPORT bool branch_slopes(const Pattern *p, const Circuit *circuit, const States *states, const int64_t *first_row,
                          const double *rows, double *slopes) {
    int64_t n = p->buses, m = p->ends / 2;
    Equations e;
    if (!open_equations(&e, p, circuit)) return false;
    for (int64_t k = 0; k < states->count; k++) {
        set_point(&e, states, k);
        for (int64_t row = first_row[k]; row < first_row[k + 1]; row++) {
            const double *weight = rows + 2 * n * row;
            double *by_angle = slopes + 3 * m * row, *by_from = by_angle + m, *by_to = by_from + m;
            for (int64_t b = 0; b < m; b++) {
                int64_t f = circuit->near[b], t = circuit->near[m + b];
                Pair at_f = {weight[f], weight[n + f]}, at_t = {weight[t], weight[n + t]};
                Pair from_f = e.through[p->position[b]], from_t = e.through[p->position[m + b]];
                double vf = e.x[p->place[f]][1], vt = e.x[p->place[t]][1], through = dot(at_f, from_f) + dot(at_t, from_t);
                by_angle[b] = dot(at_f, times_j(from_f)) - dot(at_t, times_j(from_t));
                by_from[b] = 2 * vf * dot(at_f, conjugate(circuit->yff[b])) + through / vf;
                by_to[b] = 2 * vt * dot(at_t, conjugate(circuit->yff[m + b])) + through / vt;
            }
            for (int64_t o = states->first_opened[k]; o < states->first_opened[k + 1]; o++)
                by_from[states->opened[o]] = by_to[states->opened[o]] = 0;
        }
    }
    close_equations(&e);
    return true;
}
