/* The verifier's AC equations: every branch's currents from the circuit itself, and what they leave unbalanced at each bus.
Also its own search for islands. */

#include "check.h"

#include <math.h>

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

/* A complex number in the two halves of a vector, which every processor adds at once. */
typedef double Both __attribute__((vector_size(16)));

static inline Both both(Phasor a) { return (Both){a.re, a.im}; }
static inline Phasor phasor(Both a) { return (Phasor){a[0], a[1]}; }
static inline Both multiply(Both a, Both b) { return a * b[0] + (Both){a[1], a[0]} * ((Both){-1, 1} * b[1]); }
static inline Both squared_sizes(Both a, Both b) { return (Both){a[0], b[0]} * (Both){a[0], b[0]} + (Both){a[1], b[1]} * (Both){a[1], b[1]}; }
static inline Both power(Both voltage, Both current, double share) { return multiply(voltage, current * (Both){share, -share}); }
static inline void add_to(Phasor *sum, Both a) { *sum = phasor(both(*sum) + a); }

static void set_state(const CircuitStates *given, int64_t k) {
    const CircuitStates c = *given;
    const double *vm = c.vm + k * c.buses, *va = c.va + k * c.buses;
    const bool *live = c.live + (k < c.live_rows ? k : 0) * c.buses;
    const Phasor *load = c.load + (k < c.load_rows ? k : 0) * c.buses;
    Phasor *voltage = c.voltage, *mismatch = c.mismatch + k * c.buses;
    for (int64_t i = 0; i < c.buses; i++) {
        double radians = live[i] ? va[i] * 0.017453292519943295 : 0;
        c.sines[i] = sin(radians), c.sines[c.buses + i] = cos(radians);
    }
    for (int64_t i = 0; i < c.buses; i++) {
        voltage[i] = phasor((Both){c.sines[c.buses + i], c.sines[i]} * (live[i] ? vm[i] : 1));
        mismatch[i] = phasor(both(load[i]) + (Both){c.g_shunt[i], -c.b_shunt[i]} * (vm[i] * vm[i]));
    }
    for (int64_t u = 0, at = k * c.units; u < c.units; u++, at++) add_to(mismatch + c.unit_bus[u], -(Both){c.p[at], c.q[at]});
    for (int64_t b = 0, at = k * c.branches; b < c.branches; b++, at++) {
        int64_t f = c.from_bus[b], t = c.to_bus[b];
        Both near = both(voltage[f]), far = both(voltage[t]), s_from = {0, 0}, s_to = {0, 0};
        if (c.closed[at]) {
            Both inner = multiply(near, both(c.inverse_ratio[b])), series = multiply(inner - far, both(c.series[b]));
            s_from = power(inner, multiply(inner, both(c.shunt_from[b])) + series, c.share[b]);
            s_to = power(far, multiply(far, both(c.shunt_to[b])) - series, c.share[b]);
        }
        add_to(mismatch + f, s_from), add_to(mismatch + t, s_to);
        if (k < c.flow_rows) c.s_from[at] = phasor(s_from), c.s_to[at] = phasor(s_to);
        Both scale = {c.scale[b], c.scale[c.branches + b]}, squared = squared_sizes(s_from, s_to) * scale * scale;
        if (c.by_current[b]) squared /= squared_sizes(near, far);
        // The second term is 0, unless an end has a NaN that the comparison would hide.
        c.loading[at] = (squared[0] > squared[1] ? squared[0] : squared[1]) + (squared[0] - squared[0]);
    }
    // Short loops let the processor work on several branches at once.
    for (double *loading = c.loading + k * c.branches; loading < c.loading + (k + 1) * c.branches; loading++) *loading = sqrt(*loading);
    bool wraps = false;
    for (int64_t b = 0, at = k * c.branches; b < c.branches; b++, at++) {
        int64_t f = c.from_bus[b], t = c.to_bus[b];
        wraps |= fabs(c.angle[at] = (live[f] ? va[f] : 0) - (live[t] ? va[t] : 0)) > 180;
    }
    c.wraps[k] = wraps;
    for (int64_t i = 0; i < c.buses; i++)
        if (!live[i]) mismatch[i] = (Phasor){0, 0};
}

EXPORTED int check_circuit(const CircuitStates *c) {
    if (c->count && !(c->load_rows && c->live_rows)) return 2;
    for (int64_t k = 0; k < c->count; k++) set_state(c, k);
    return 0;
}

EXPORTED int check_islands(const Search *s) {
    int64_t *island = s->found, *queue = island + s->buses, *through = queue + s->buses, islands = 0, next = 0, reached = 0;
    for (int64_t i = 0; i < s->buses; i++) island[i] = through[i] = -1;
    for (int64_t root = 0; root < s->buses; root++) {
        if (island[root] >= 0) continue;
        for (island[queue[reached++] = root] = islands++; next < reached; next++)
            for (int64_t k = s->first_link[queue[next]]; k < s->first_link[queue[next] + 1]; k++) {
                int64_t bus = s->far_bus[k];
                if (s->closed[s->branch[k]] && island[bus] < 0) island[bus] = island[root], through[bus] = s->branch[k], queue[reached++] = bus;
            }
    }
    return 0;
}
