/* LDLᵀ of a sparse symmetric matrix with no pivoting, for the interior-point method.

Where outages couple to the base state the factors are nearly dense. So a run of columns with one pattern, a *supernode*,
updates each later column in dense loops, and is scattered only once. */

#include "kernels.h"

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

/* Updates a later column with columns a to b of one supernode. Their last `tail` rows take part, and the first of those rows is
the later column's diagonal. */
static inline void update(const Factors *f, int a, int b, int tail, double *restrict column, double *restrict sum) {
    const double *pivots = f->values, *lower = f->values + f->size - tail;
    const int32_t *rows = f->row + f->first[b + 1] - tail;
    const double *x = lower + f->first[a + 1], scale = x[0] * pivots[a];
    if (a == b) {
        for (int r = 0; r < tail; r++) column[rows[r]] -= scale * x[r];
        return;
    }
    for (int r = 0; r < tail; r++) sum[r] = scale * x[r];
    for (a++; a + 3 <= b; a += 4) {
        const double *w = lower + f->first[a + 1], *x = lower + f->first[a + 2], *y = lower + f->first[a + 3], *z = lower + f->first[a + 4];
        double sw = w[0] * pivots[a], sx = x[0] * pivots[a + 1], sy = y[0] * pivots[a + 2], sz = z[0] * pivots[a + 3];
        for (int r = 0; r < tail; r++) sum[r] += (sw * w[r] + sx * x[r]) + (sy * y[r] + sz * z[r]);
    }
    for (; a <= b; a++) {
        const double *x = lower + f->first[a + 1], scale = x[0] * pivots[a];
        for (int r = 0; r < tail; r++) sum[r] += scale * x[r];
    }
    for (int r = 0; r < tail; r++) column[rows[r]] -= sum[r];
}

WIDE static void eliminate(const Factors *f, double *column, double *sum, int32_t *head, int32_t *next, int32_t *tails) {
    double *pivots = f->values, *lower = f->values + f->size;
    for (int j = 0, start = 0; j < f->size; j++) {
        int count = f->first[j + 1] - f->first[j];
        column[j] = pivots[j];
        for (int64_t p = f->first[j]; p < f->first[j + 1]; p++) column[f->row[p]] = lower[p];
        // Each finished supernode waits in the list of the next column that it updates.
        for (int a = head[j], following; a >= 0; a = following) {
            int b = f->last[a], tail = tails[a]--;
            following = next[a];
            update(f, a, b, tail, column, sum);
            if (tail == 1) continue;
            int later = f->row[f->first[b + 1] - tail + 1];
            next[a] = head[later], head[later] = a;
        }
        if (start < j) update(f, start, j - 1, count + 1, column, sum);
        double inverse = 1 / (pivots[j] = column[j]);
        for (int64_t p = f->first[j]; p < f->first[j + 1]; p++) lower[p] = column[f->row[p]] * inverse;
        if (f->last[j] != j) continue;
        if (count) tails[start] = count, next[start] = head[f->row[f->first[j]]], head[f->row[f->first[j]]] = start;
        start = j + 1;
    }
}

EXPORT Status ldl_factor(const Matrix *matrix) {
    const Factors *f = matrix->factors;
    int64_t n = f->size;
    double *work = malloc(n * (2 * sizeof(double) + 3 * sizeof(int32_t)));
    if (!work) return OUT_OF_MEMORY;
    int32_t *head = memset(work + 2 * n, -1, n * sizeof(int32_t));
    memset(f->values, 0, (n + f->first[n]) * sizeof(double));
    for (int64_t k = 0; k < f->entries; k++) f->values[f->position[k]] += matrix->values[k];
    eliminate(f, work, work + n, head, head + n, head + 2 * n);
    free(work);
    return DONE;
}

/* In place. */
EXPORT Status ldl_solve(const RightSide *side) {
    const Factors *f = side->factors;
    double *right = side->right;
    const double *lower = f->values + f->size;
    double *x = malloc(f->size * sizeof(double));
    if (!x) return OUT_OF_MEMORY;
    for (int j = 0; j < f->size; j++) x[j] = right[f->order[j]];
    for (int j = 0; j < f->size; j++) {
        double own = x[j];
        for (int64_t p = f->first[j]; p < f->first[j + 1]; p++) x[f->row[p]] -= lower[p] * own;
    }
    for (int j = f->size - 1; j >= 0; j--) {
        double own = x[j] / f->values[j];
        for (int64_t p = f->first[j + 1] - 1; p >= f->first[j]; p--) own -= lower[p] * x[f->row[p]];
        right[f->order[j]] = x[j] = own;
    }
    free(x);
    return DONE;
}
