/* Numbers the islands in the order of their first buses, by union and find. */

#include "kernels.h"

/* Each bus points to an earlier one of its island, and the first to itself. The path is halved on the way. */
static int64_t first_bus(int64_t *earlier, int64_t bus) {
    for (; earlier[bus] != bus; bus = earlier[bus]) earlier[bus] = earlier[earlier[bus]];
    return bus;
}

EXPORT Status islands(const Branches *g) {
    int64_t *earlier = g->island, count = 0;
    for (int64_t bus = 0; bus < g->buses; bus++) earlier[bus] = bus;
    for (int64_t b = 0; b < g->branches; b++) {
        if (!g->closed[b]) continue;
        int64_t one = first_bus(earlier, g->from_bus[b]), other = first_bus(earlier, g->to_bus[b]);
        earlier[one > other ? one : other] = one > other ? other : one;
    }
    for (int64_t bus = 0; bus < g->buses; bus++) g->island[bus] = earlier[bus] == bus ? count++ : g->island[earlier[bus]];
    return DONE;
}
