/* Packs LU factors into panels, and solves with them for blocks of any width. */

/* Cuts an upper triangular matrix into panels, and returns their number. `column` and `value`
   are written if they are given, each row over its pivot. `seen` and `slot` are n zeros each. */
int64_t pack(int64_t n, const Sparse *a, int64_t *seen, int32_t *slot, int64_t *bounds,
             int32_t *column, double *value, const double *pivots, double tiny) {
  int64_t count = 0;
  for (int64_t top = 0, *at = bounds; top < n; top = at[3], at += 3, count++) {
    int64_t end = top, width = 0, entries = 0;
    for (; end < n && end < top + PANEL; end++) {
      int64_t fresh = 0, size = a->start[end + 1] - a->start[end];
      for (int64_t k = a->start[end]; k < a->start[end + 1]; k++)
        fresh += seen[a->column[k]] != top + 1;
      /* Stop before the padding with zeros outweighs the saved loads. */
      if (end > top && (end + 1 - top) * (width + fresh) > 1.2 * (entries + size) + 24) break;
      for (int64_t k = a->start[end]; k < a->start[end + 1]; k++) seen[a->column[k]] = top + 1;
      width += fresh, entries += size;
    }
    const int64_t rows = end - top;
    at[3] = end, at[4] = at[1] + width, at[5] = at[2] + width * rows;
    if (!column) continue;
    for (int64_t i = top, next = rows; i < end; i++)
      for (int64_t k = a->start[i]; k < a->start[i + 1]; k++) {
        const int32_t j = a->column[k];
        if (seen[j] > 0) seen[j] = 0, slot[j] = j < end ? j - top : next++;
        column[at[1] + slot[j]] = j;
        if (value)
          value[at[2] + slot[j] * rows + i - top] = flushed(a->value[k] / pivots[i], tiny);
      }
  }
  return count;
}

void (*solve_runs[1 + LONGEST_RUN])(int64_t, int64_t, int64_t, const void *, const double *, double,
                                    int64_t, const double *, double *const *, double *, void *);

/* out = scale (the solution for b) + sum of weights[j] blocks[j], where `out` may be any of the
   other blocks. `work` has room for n rows of up to 16 paths. */
void solve(int64_t n, int64_t w, const void *factors, const double *b, double scale,
           int64_t terms, const double *weights, double *const *blocks, double *out, void *work) {
  BY_RUNS(solve, factors, b, scale, terms, weights, blocks, out, work);
}
