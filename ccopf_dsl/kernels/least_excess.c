/* A small dense quadratic program, by Mehrotra's interior-point method on the normal equations of its rows.

Each inequality has a gap and a multiplier. They come in four runs: the lower and the upper bounds of the step, the room that
each row has left, and each row's excess. */

#include "kernels.h"

enum { MOST_ITERATIONS = 40 };
static const double ACCURACY = 1e-9;

static double inner(const double *a, const double *b, int64_t count) {
    double sums[4] = {0};
    int64_t k = 0;
    for (; k + 4 <= count; k += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += a[k + lane] * b[k + lane];
    for (; k < count; k++) sums[0] += a[k] * b[k];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Cholesky, in the lower triangle. A row that repeats earlier ones gets a huge pivot, which leaves it out. */
static void factor(double *matrix, int64_t size) {
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j <= i; j++) {
            double *row = matrix + i * size, left = row[j] - inner(row, matrix + j * size, j);
            row[j] = j < i ? left / matrix[j * size + j] : left > 1e-15 * row[j] ? sqrt(left) : 1e64;
        }
}

static void solve(const double *factors, double *right, int64_t size) {
    for (int64_t i = 0; i < size; i++) right[i] = (right[i] - inner(factors + i * size, right, i)) / factors[i * size + i];
    for (int64_t i = size - 1; i >= 0; i--) {
        right[i] /= factors[i * size + i];
        for (int64_t j = 0; j < i; j++) right[j] -= factors[i * size + j] * right[i];
    }
}

EXPORT Status least_excess(const LeastExcess *p) {
    const int64_t n = p->size, m = p->rows, all = 2 * (n + m), above = n, room = 2 * n, over = 2 * n + m;
    double *gap = malloc((5 * all + 4 * n + 2 * m + m * n + m * m) * sizeof(double)), *d = p->step;
    if (!gap) return OUT_OF_MEMORY;
    double *z = gap + all, *target = z + all, *dgap = target + all, *dz = dgap + all, *diagonal = dz + all, *dual = diagonal + n;
    double *top = dual + n, *dd = top + n, *primal = dd + n, *dy = primal + m, *scaled = dy + m, *normal = scaled + m * n;

    double least_damping = INFINITY, pad = 0.01, mean_weight = 0;
    for (int64_t j = 0; j < n; j++) least_damping = fmin(least_damping, p->damping[j]);
    for (int64_t j = 0; j < n; j++) {
        double margin = fmin((p->upper[j] - p->lower[j]) / 4, 0.01 / sqrt(p->damping[j] / least_damping));
        d[j] = fmin(fmax(0, p->lower[j] + margin), p->upper[j] - margin);
        gap[j] = d[j] - p->lower[j], gap[above + j] = p->upper[j] - d[j];
    }
    for (int64_t i = 0; i < m; i++) {
        primal[i] = p->excess[i] + inner(p->slopes + i * n, d, n);
        pad += fabs(primal[i]) / m, mean_weight += p->weight[i] / m;
    }
    for (int64_t k = 0; k < room; k++) z[k] = pad * mean_weight / gap[k];
    for (int64_t i = 0; i < m; i++) {
        gap[room + i] = fmax(-primal[i], 0) + pad, gap[over + i] = fmax(primal[i], 0) + pad;
        z[room + i] = z[over + i] = p->weight[i] / 2;
    }

    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        double mu = inner(gap, z, all) / all, worst = 0, length = 0;
        for (int64_t j = 0; j < n; j++) {
            d[j] = p->lower[j] + gap[j], dual[j] = p->damping[j] * d[j] + p->price[j];
            diagonal[j] = p->damping[j] + z[j] / gap[j] + z[above + j] / gap[above + j];
        }
        for (int64_t i = 0; i < m; i++) {
            const double *slopes = p->slopes + i * n;
            primal[i] = p->excess[i] + inner(slopes, d, n) + gap[room + i] - gap[over + i], worst = fmax(worst, fabs(primal[i]));
            for (int64_t j = 0; j < n; j++) dual[j] += z[room + i] * slopes[j], scaled[i * n + j] = slopes[j] / diagonal[j];
            for (int64_t j = 0; j <= i; j++) normal[i * m + j] = inner(scaled + i * n, p->slopes + j * n, n);
            normal[i * m + i] = normal[i * m + i] * (1 + 1e-13) + gap[room + i] / z[room + i] + gap[over + i] / z[over + i];
        }
        if (mu < ACCURACY * least_damping && worst < ACCURACY) break;
        factor(normal, m);

        // The predictor aims every product of a gap and its multiplier at 0, and the corrector at a target that follows from that.
        memset(target, 0, all * sizeof(double));
        for (int corrector = 0; corrector < 2; corrector++) {
            for (int64_t j = 0; j < n; j++) dd[j] = top[j] = target[j] / gap[j] - target[above + j] / gap[above + j] - dual[j];
            for (int64_t k = room; k < all; k++) dgap[k] = target[k] / z[k] - gap[k];
            for (int64_t i = 0; i < m; i++) dy[i] = inner(scaled + i * n, top, n) + primal[i] + dgap[room + i] - dgap[over + i];
            solve(normal, dy, m);
            for (int64_t i = 0; i < m; i++) {
                for (int64_t j = 0; j < n; j++) dd[j] -= dy[i] * p->slopes[i * n + j];
                dgap[room + i] -= dy[i] * gap[room + i] / z[room + i], dgap[over + i] += dy[i] * gap[over + i] / z[over + i];
            }
            for (int64_t j = 0; j < n; j++) dgap[j] = dd[j] / diagonal[j], dgap[above + j] = -dgap[j];
            double steepest = 0.995, then = 0;
            for (int64_t k = 0; k < all; k++) {
                dz[k] = (target[k] - z[k] * dgap[k]) / gap[k] - z[k];
                steepest = fmax(steepest, fmax(-dgap[k] / gap[k], -dz[k] / z[k]));
            }
            length = 0.995 / steepest;
            for (int64_t k = 0; k < all; k++) then += (gap[k] + length * dgap[k]) * (z[k] + length * dz[k]) / (mu * all);
            for (int64_t k = 0; k < all; k++) target[k] = mu * then * then * then - length * dgap[k] * dz[k];
        }
        if (!isfinite(inner(dgap, dz, all))) break;
        for (int64_t k = 0; k < all; k++) gap[k] += length * dgap[k], z[k] += length * dz[k];
    }
    for (int64_t j = 0; j < n; j++) d[j] = fmin(p->lower[j] + gap[j], p->upper[j]);
    free(gap);
    return DONE;
}
