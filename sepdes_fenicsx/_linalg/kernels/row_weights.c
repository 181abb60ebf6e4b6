/* A sum of blocks of n rows and w paths, where each block has one weight for each row. */

#define EACH _Pragma("GCC unroll 4") for (int l = 0; l < count; l++)

/* `count` vectors of the sum, from the entry `at` on, which lies in row i. */
INLINE void sum_vectors(const int count, const int along_rows, int64_t i, int64_t at, int64_t terms,
                        double *const *weights, double *const *blocks, double *out) {
  wide sum[4] = {0};
  for (int64_t j = 0; j < terms; j++) {
    const wide *values = (wide *)(blocks[j] + at);
    if (along_rows) EACH sum[l] += ((wide *)(weights[j] + i))[l] * values[l];
    else EACH sum[l] += weights[j][i] * values[l];
  }
  EACH((wide *)(out + at))[l] = sum[l];
}

static void combine_rows(int64_t n, int64_t w, int64_t terms, double *const *weights,
                         double *const *blocks, double *out) {
  int64_t i = 0;
  for (; w == 1 && i + 4 * LANES <= n; i += 4 * LANES)
    sum_vectors(4, 1, i, i, terms, weights, blocks, out);
  for (; i < n; i++) {
    int64_t at = i * w;
    const int64_t end = at + w;
    for (; at + 4 * LANES <= end; at += 4 * LANES)
      sum_vectors(4, 0, i, at, terms, weights, blocks, out);
    for (; at + LANES <= end; at += LANES) sum_vectors(1, 0, i, at, terms, weights, blocks, out);
    for (; at < end; at++) {
      double sum = 0;
      for (int64_t j = 0; j < terms; j++) sum += weights[j][i] * blocks[j][at];
      out[at] = sum;
    }
  }
}
