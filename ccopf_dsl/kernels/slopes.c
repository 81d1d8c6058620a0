/* For each row of weights on the buses' P and Q: the derivatives of the weighted power into each branch. They are by the angle
across the branch, by the magnitude at its from bus, and by that at its to bus. */

#include "kernels.h"

/* The derivatives of the power into one end, by the angle across the branch and by the near and far magnitudes. */
typedef struct { Pair by_angle, by_near, by_far; } End;

static double magnitude(const double *vm, int bus) { return isnan(vm[bus]) ? 1 : vm[bus]; }

static void set_ends(const Slopes *s, int64_t k, Pair *voltage, End *ends) {
    const Circuit *c = s->states->circuit[k];
    const Pattern *p = c->pattern;
    const double *vm = s->vm + k * p->buses, *va = s->va + k * p->buses;
    int64_t m = p->branches;
    for (int bus = 0; bus < p->buses; bus++)
        voltage[p->place[bus]] = isnan(vm[bus]) ? (Pair){1, 0} : (Pair){cos(va[bus]), sin(va[bus])} * vm[bus];
    for (int64_t end = 0; end < 2 * m; end++) {
        int64_t other = end < m ? end + m : end - m;
        double near = magnitude(vm, p->bus[p->end_place[end]]), far = magnitude(vm, p->bus[p->end_place[other]]);
        Pair power = transfer(c, voltage, end, other);
        ends[end] = (End){times_j(power), conjugate(c->yff[end]) * (2 * near) + power / near, power / far};
    }
    for (int64_t o = s->states->first_opened[k]; o < s->states->first_opened[k + 1]; o++)
        ends[s->states->opened[o]] = ends[s->states->opened[o] + m] = (End){{0}, {0}, {0}};
}

EXPORT Status branch_slopes(const Slopes *s) {
    const Pattern *p = s->states->pattern;
    int64_t n = p->buses, m = p->branches;
    Pair *voltage = malloc(n * sizeof(Pair) + 2 * m * sizeof(End));
    if (!voltage) return OUT_OF_MEMORY;
    End *from = (End *)(voltage + n), *to = from + m;
    for (int64_t k = 0; k < s->states->count; k++) {
        set_ends(s, k, voltage, from);
        for (int64_t row = s->first_row[k]; row < s->first_row[k + 1]; row++) {
            const double *weight = s->weights + 2 * n * row;
            double *by_angle = s->slopes + 3 * m * row, *by_from = by_angle + m, *by_to = by_from + m;
            for (int64_t b = 0; b < m; b++) {
                int f = p->bus[p->end_place[b]], t = p->bus[p->end_place[m + b]];
                Pair at_from = {weight[f], weight[n + f]}, at_to = {weight[t], weight[n + t]};
                by_angle[b] = dot(at_from, from[b].by_angle) - dot(at_to, to[b].by_angle);
                by_from[b] = dot(at_from, from[b].by_near) + dot(at_to, to[b].by_far);
                by_to[b] = dot(at_from, from[b].by_far) + dot(at_to, to[b].by_near);
            }
        }
    }
    free(voltage);
    return DONE;
}
