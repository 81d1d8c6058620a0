/* The verifier's AC equations: every branch's currents from the circuit itself, and what they leave unbalanced at each bus. */

#include "check.h"

#include <math.h>

static inline Phasor add(Phasor a, Phasor b) { return (Phasor){a.re + b.re, a.im + b.im}; }
static inline Phasor subtract(Phasor a, Phasor b) { return (Phasor){a.re - b.re, a.im - b.im}; }
static inline Phasor multiply(Phasor a, Phasor b) { return (Phasor){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
static inline double size(Phasor a) { return sqrt(a.re * a.re + a.im * a.im); }

static inline Phasor power(Phasor voltage, Phasor current, double share) {
    return multiply(voltage, (Phasor){current.re * share, -current.im * share});
}

static void set_state(const CircuitStates *c, int64_t k) {
    const double *vm = c->vm + k * c->buses, *va = c->va + k * c->buses;
    const Phasor *load = c->load + (k < c->load_rows ? k : 0) * c->buses;
    Phasor *voltage = c->voltage, *mismatch = c->mismatch + k * c->buses;
    for (int64_t i = 0; i < c->buses; i++) {
        double radians = va[i] * 0.017453292519943295, squared = vm[i] * vm[i];
        voltage[i] = c->live[i] ? (Phasor){vm[i] * cos(radians), vm[i] * sin(radians)} : (Phasor){1, 0};
        mismatch[i] = add(load[i], (Phasor){c->g_shunt[i] * squared, -c->b_shunt[i] * squared});
    }
    for (int64_t u = 0, at = k * c->units; u < c->units; u++, at++)
        mismatch[c->unit_bus[u]] = subtract(mismatch[c->unit_bus[u]], (Phasor){c->p[at], c->q[at]});
    for (int64_t b = 0, at = k * c->branches; b < c->branches; b++, at++) {
        int64_t f = c->from_bus[b], t = c->to_bus[b];
        Phasor s_from = {0, 0}, s_to = {0, 0};
        if (c->closed[at]) {
            Phasor inner = multiply(voltage[f], c->inverse_ratio[b]), outer = voltage[t];
            Phasor series = multiply(subtract(inner, outer), c->series[b]);
            s_from = power(inner, add(multiply(c->shunt_from[b], inner), series), c->share[b]);
            s_to = power(outer, subtract(multiply(c->shunt_to[b], outer), series), c->share[b]);
        }
        mismatch[f] = add(mismatch[f], c->s_from[at] = s_from);
        mismatch[t] = add(mismatch[t], c->s_to[at] = s_to);
        double at_from = size(s_from) * c->scale[b], at_to = size(s_to) * c->scale[c->branches + b];
        if (c->by_current[b]) at_from /= size(voltage[f]), at_to /= size(voltage[t]);
        // A NaN at either end must show.
        c->loading[at] = (at_from > at_to ? at_from : at_to) + (isnan(at_from) ? at_from : 0);
        c->angle[at] = (c->live[f] ? va[f] : 0) - (c->live[t] ? va[t] : 0);
    }
    for (int64_t i = 0; i < c->buses; i++)
        if (!c->live[i]) mismatch[i] = (Phasor){0, 0};
}

#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
int check_circuit(const CircuitStates *c) {
    if (c->count && !c->load_rows) return 2;
    for (int64_t k = 0; k < c->count; k++) set_state(c, k);
    return 0;
}
