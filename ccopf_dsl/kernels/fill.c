/* Counts the entries below the diagonal of a graph's Cholesky factor, by walking its elimination tree from each row. It lists
as many as there is room for, each as column × size + row. */

#include "kernels.h"

EXPORT Status fill(const Graph *g) {
    int64_t *parent = calloc(2 * g->size, sizeof(int64_t)), count = 0;
    if (!parent) return OUT_OF_MEMORY;
    int64_t *reached = parent + g->size;
    for (int64_t row = 0; row < g->size; row++)
        for (int64_t k = g->first[row]; k < g->first[row + 1]; k++)
            for (int64_t j = g->neighbour[k]; j < row && reached[j] != row; j = parent[j]) {
                if (count < g->room) g->keys[count] = j * g->size + row;
                count++, reached[j] = row, parent[j] = parent[j] ? parent[j] : row;
            }
    *g->count = count;
    free(parent);
    return DONE;
}
