/* Sparse algebra on blocks of any width, cut into runs of 16, 8, 4, 2 and 1 paths. */

typedef struct {
  const int32_t *start, *column;
  const double *value;
} Sparse;

/* INSTANCES */

#define BY_RUNS(kernel, ...)                                                                      \
  int64_t first = 0;                                                                              \
  for (; first + 16 <= w; first += 16) kernel##16(n, w, first, __VA_ARGS__);                      \
  for (; first + 8 <= w; first += 8) kernel##8(n, w, first, __VA_ARGS__);                         \
  for (; first + 4 <= w; first += 4) kernel##4(n, w, first, __VA_ARGS__);                         \
  for (; first + 2 <= w; first += 2) kernel##2(n, w, first, __VA_ARGS__);                         \
  for (; first < w; first++) kernel##1(n, w, first, __VA_ARGS__)

void combine(int64_t n, int64_t w, const Sparse *a, const double *x, double scale, int64_t terms,
             const double *weights, double *const *blocks, double *out) {
  BY_RUNS(combine, a, x, scale, terms, weights, blocks, out);
}

void dots(int64_t n, int64_t w, int64_t terms, double *const *blocks, const double *y,
          double *out) {
  BY_RUNS(dots, terms, blocks, y, out);
}

/* Whether every value is a number of magnitude below the limit. */
int64_t bounded(int64_t size, const double *x, double limit) {
  int64_t outside = 0;
  for (int64_t i = 0; i < size; i++) outside |= !(__builtin_fabs(x[i]) < limit);
  return !outside;
}
