/* Sparse products, sums and dot products on blocks of n rows and w paths. The kernels for their
   runs of paths are in block_algebra_template.c. */

void (*combine_runs[1 + LONGEST_RUN])(int64_t, int64_t, int64_t, const Sparse *, const double *,
                                      double, int64_t, const double *, double *const *, double *);
void (*stage_runs[1 + LONGEST_RUN])(int64_t, int64_t, int64_t, int64_t, const Sparse *,
                                    const double *, double, int64_t, const double *,
                                    double *const *, double *);
void (*dots_runs[1 + LONGEST_RUN])(int64_t, int64_t, int64_t, int64_t, double *const *,
                                   const double *, double *);

/* It does nothing, and returns 0, if an instance that it needs has yet to be compiled. */
int combine(int64_t n, int64_t w, const Sparse *a, const double *x, double scale, int64_t terms,
            const double *weights, double *const *blocks, double *out) {
  for (int k = 0; k <= LONGEST_RUN; k++)
    if (!combine_runs[k] && (k == LONGEST_RUN ? w >> k : w >> k & 1)) return 0;
  BY_RUNS(combine, a, x, scale, terms, weights, blocks, out);
  return 1;
}

/* The product with each of `count` blocks in turn, by the kernel `combine` or `tiled`. */
void stacked(__typeof__(combine) *kernel, const Sparse *a, int64_t n, int64_t count, int64_t m,
             int64_t w, const double *x, double *out) {
  for (int64_t i = 0; i < count; i++) kernel(n, w, a, x + i * m * w, 1, 0, 0, 0, out + i * n * w);
}

/* Stages of Horner's sum, y = scale a y + weights[j] (y, blocks), from y = x or, without x, from 0.
   No entry lies more than `band` off the diagonal. So each stage can follow the one before by that
   many rows, while those are in the cache, and can overwrite what lies that far behind it.
   y has room for (stages - 1) band more rows, and the result is in its first. */
void horner(int64_t height, int64_t w, const Sparse *a, int64_t band, double scale, int64_t stages,
            int64_t terms, const double *weights, const double *first_weights,
            double *const *blocks, double *x, double *y) {
  const int64_t rows = 1 + 8192 / w + band;
  double *from[terms];
  for (int64_t front = 0; front < height + (stages - 1) * band; front += rows)
    for (int64_t j = 0; j < stages; j++) {
      const int64_t at = front - j * band;
      const int64_t top = at > 0 ? at : 0, n = at + rows < height ? at + rows : height;
      if (top >= n) continue;
      const double *own = weights + j * (1 + terms);
      double *after = y + (stages - 1 - j) * band * w, *before = j ? after + band * w : x;
      if (before) {
        BY_RUNS(stage, top, a, before, scale, terms, own, blocks, after);
      } else {
        for (int64_t k = 0; k < terms; k++) from[k] = blocks[k] + top * w;
        combine(n - top, w, 0, y, 0, terms, first_weights, from, after + top * w);
      }
    }
}

void dots(int64_t n, int64_t w, int64_t terms, double *const *blocks, const double *y,
          double *out) {
  BY_RUNS(dots, terms, blocks, y, out);
}

/* Whether every value is a number of magnitude below the limit. */
int bounded(int64_t size, const double *x, double limit) {
  int64_t outside = 0;
  for (int64_t i = 0; i < size; i++) outside |= !(__builtin_fabs(x[i]) < limit);
  return !outside;
}
