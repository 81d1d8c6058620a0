/* Solves with the transposed Jacobians of many states, for the derivatives of their limits. */

static Status solve_adjoints(const Adjoints *a, Equations *e, Plants *plants, int64_t first) {
    const Pattern *p = e->pattern;
    const int64_t *first_row = a->first_row + first, n = p->buses;
    Lanes lanes = 0;
    for (int l = 0; l < LANES && first + l < a->states->count; l++) {
        load_circuit(e, l, first + l);
        if (!load_regulation(e, plants + l, a->regulation[first + l])) return INVALID;
        put(&lanes, l, first_row[l] < first_row[l + 1]);
        // The Jacobian is by relative changes of the magnitudes.
        for (double *row = a->right + 2 * n * first_row[l]; row < a->right + 2 * n * first_row[l + 1]; row += 2 * n)
            for (int i = 0; i < n; i++) row[n + p->bus[i]] *= e->free_vm[i] >> l & 1 ? e->vm[i][l] : 1;
    }
    set_mismatch(e, lanes);
    Lanes unstable = factor(e, NULL, 0) & lanes;
    lanes &= ~unstable;
    for (int64_t row = 0; lanes; row++) {
        EACH_LANE(l, lanes) from_row(p, e->mismatch, l, a->right + 2 * n * (first_row[l] + row));
        solve_transposed(e, e->mismatch);
        EACH_LANE(l, lanes) {
            to_row(p, e->mismatch, l, a->right + 2 * n * (first_row[l] + row));
            put(&lanes, l, first_row[l] + row + 1 < first_row[l + 1]);
        }
        // Solved again and again, the idle lanes would sink to denormal numbers, which are slow.
        memset(e->mismatch, 0, n * sizeof(Complex));
    }
    EACH_LANE(l, unstable)
        if (!solve_with_pivoting(e, a->pivoting, l, a->right + 2 * n * first_row[l], first_row[l + 1] - first_row[l], true)) return OUT_OF_MEMORY;
    return DONE;
}

EXPORT Status FOR_THESE_LANES(adjoints)(const Adjoints *a) {
    Equations e = {0};
    Plants plants[LANES] = {0};
    Arena arena = {0};
    take_equations(&e, &arena, a->states), take_plants(plants, &arena, e.pattern);
    if (!allocate(&arena)) return OUT_OF_MEMORY;
    take_equations(&e, &arena, a->states), take_plants(plants, &arena, e.pattern);
    Status status = DONE;
    for (int64_t first = 0; first < a->states->count && status == DONE; first += LANES) status = solve_adjoints(a, &e, plants, first);
    return_memory(arena.base);
    return status;
}
