/* The kernels of block_algebra.c for one run of PATHS adjacent paths. */

#define EACH _Pragma("GCC unroll 8") for (int l = 0; l < COUNT; l++)
#define IN_REGISTERS 3 /* How many terms keep their weights in registers. */
#define FEW _Pragma("GCC unroll 3") for (int j = 0; j < IN_REGISTERS; j++) if (j < terms)
#define ROW(block, i) ((T *)((block) + (int64_t)(i) * w))

/* sum = (row i of a sparse matrix) x. Two partial sums hide the latency of the additions. */
INLINE void row_product(T *sum, const Sparse a, int64_t i, const double *x, int64_t w) {
  const int32_t *column = a.column;
  const double *value = a.value;
  int64_t k = a.start[i], end = a.start[i + 1];
  T other[COUNT];
  EACH sum[l] = other[l] = (T){0};
  for (; k + 1 < end; k += 2) {
    EACH sum[l] += value[k] * ROW(x, column[k])[l];
    EACH other[l] += value[k + 1] * ROW(x, column[k + 1])[l];
  }
  if (k < end) EACH sum[l] += value[k] * ROW(x, column[k])[l];
  EACH sum[l] += other[l];
}

INLINE void with_terms(int64_t n, int64_t w, int64_t first, const Sparse a, const double *x,
                       double scale, const int64_t terms, const double *weights,
                       double *const *blocks, double *out) {
  T weight[IN_REGISTERS][COUNT];
  const double *block[IN_REGISTERS];
  FEW {
    block[j] = blocks[j] + first;
    EACH weight[j][l] = ROW(weights + first, j)[l];
  }
  for (int64_t i = 0; i < n; i++) {
    T sum[COUNT];
    EACH sum[l] = (T){0};
    if (a.start) {
      row_product(sum, a, i, x + first, w);
      EACH sum[l] *= scale;
    }
    FEW EACH sum[l] += weight[j][l] * ROW(block[j], i)[l];
    for (int64_t j = IN_REGISTERS; j < terms; j++)
      EACH sum[l] += ROW(weights + first, j)[l] * ROW(blocks[j] + first, i)[l];
    EACH ROW(out + first, i)[l] = sum[l];
  }
}

/* out = scale a x + sum of weights[j] blocks[j], in one pass. The matrix may be absent. */
static void combine(int64_t n, int64_t w, int64_t first, const Sparse *matrix,
                    const double *x, double scale, int64_t terms, const double *weights,
                    double *const *blocks, double *out) {
  /* A local copy and constant counts let the compiler keep everything in registers. */
  const Sparse a = matrix ? *matrix : (Sparse){0};
#define WITH(count) with_terms(n, w, first, a, x, scale, count, weights, blocks, out)
  if (terms == 0) WITH(0);
  else if (terms == 1) WITH(1);
  else if (terms == 2) WITH(2);
  else if (terms == 3) WITH(3);
  else if (terms == 4) WITH(4);
  else WITH(terms);
#undef WITH
}

INLINE void stage_rows(int64_t top, int64_t end, const int64_t w, int64_t first, const Sparse a,
                       const double *x, double scale, const int64_t terms, const double *weights,
                       double *const *blocks, double *out) {
  double weight[1 + terms];
  const double *block[1 + terms];
  for (int64_t j = 0; j <= terms; j++) weight[j] = weights[j], block[j] = (j ? blocks[j - 1] : x) + first;
  for (int64_t i = top, k = a.start[top]; i < end; i++) {
    T sum[COUNT];
    EACH sum[l] = (T){0};
    for (const int64_t last = a.start[i + 1]; k < last; k++)
      EACH sum[l] += a.value[k] * ROW(block[0], a.column[k])[l];
    EACH sum[l] *= scale;
    for (int64_t j = 0; j <= terms; j++) EACH sum[l] += weight[j] * ROW(block[j], i)[l];
    EACH ROW(out + first, i)[l] = sum[l];
  }
}

/* out = scale a x + weights (x, blocks) in the rows from `top` to before `end`. The rows of a
   stiffness matrix are so short that the overhead of `combine` would exceed their arithmetic. */
static void stage(int64_t end, int64_t w, int64_t first, int64_t top, const Sparse *a,
                  const double *x, double scale, int64_t terms, const double *weights,
                  double *const *blocks, double *out) {
  if (terms == 2 && w == PATHS) stage_rows(top, end, PATHS, 0, *a, x, scale, 2, weights, blocks, out);
  else if (terms == 2) stage_rows(top, end, w, first, *a, x, scale, 2, weights, blocks, out);
  else stage_rows(top, end, w, first, *a, x, scale, terms, weights, blocks, out);
}

/* out[j] = the dot product of blocks[j] and y, path by path. */
static void dots(int64_t n, int64_t w, int64_t first, int64_t terms, double *const *blocks,
                 const double *y, double *out) {
  for (int64_t top = 0; top < n; top += 128) /* These rows of y stay in cache. */
    for (int64_t j = 0; j < terms; j++) {
      T sum[COUNT];
      EACH sum[l] = (T){0};
      for (int64_t i = top; i < n && i < top + 128; i++)
        EACH sum[l] += ROW(blocks[j] + first, i)[l] * ROW(y + first, i)[l];
      EACH ROW(out + first, j)[l] += sum[l];
    }
}
