/* Each thread's working memory is kept for the next call. Fresh pages from the system would add a third to its time. */

#include "kernels.h"

typedef struct {
    size_t size;
    char memory[];
} Kept;

enum { MOST_KEPT = 8 };
static Kept *spares[MOST_KEPT];

void *borrow_memory(size_t size) {
    Kept *block = NULL;
    for (int k = 0; k < MOST_KEPT && !block; k++) block = __atomic_exchange_n(spares + k, NULL, __ATOMIC_ACQ_REL);
    if (!block || block->size < size) {
        free(block);
        if (!(block = malloc(sizeof(Kept) + size))) return NULL;
        block->size = size;
    }
    return memset(block->memory, 0, size);
}

void return_memory(void *memory) {
    Kept *block = (Kept *)memory - 1;
#ifndef __SANITIZE_ADDRESS__ // The sanitizer has marked the gaps between this call's arrays as out of bounds.
    for (int k = 0; k < MOST_KEPT && block; k++) block = __atomic_exchange_n(spares + k, block, __ATOMIC_ACQ_REL);
#endif
    free(block);
}
