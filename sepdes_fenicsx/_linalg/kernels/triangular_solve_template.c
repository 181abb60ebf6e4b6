/* The solve of triangular_solve.c for PATHS adjacent paths of blocks that are w paths wide.
   It works on a copy x in the factors' order. */

/* The caller's equation i is row[i] of the factors, and its unknown i is their column[i]. */
typedef struct {
  Panels lower, upper;
  const double *scale;
  Sparse right;
  const int32_t *row, *column;
} Factors;

#define HEIGHT(rows, kernel, a, ...)                                                              \
  case rows:                                                                                      \
    kernel(rows, at[0], at[4] - at[1], a->column + at[1], a->value + at[2], __VA_ARGS__);         \
    break;
#define BY_HEIGHT(kernel, a, p, ...)                                                              \
  do {                                                                                            \
    const int64_t *at = a->bounds + 3 * p;                                                        \
    switch (at[3] - at[0]) {                                                                      \
      HEIGHT(1, kernel, a, __VA_ARGS__) HEIGHT(2, kernel, a, __VA_ARGS__)                         \
      HEIGHT(3, kernel, a, __VA_ARGS__) HEIGHT(4, kernel, a, __VA_ARGS__)                         \
      HEIGHT(5, kernel, a, __VA_ARGS__) HEIGHT(6, kernel, a, __VA_ARGS__)                         \
    }                                                                                             \
  } while (0)

#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define PREFETCH __builtin_prefetch /* The factors outgrow the caches. */

/* Twelve vectors stay in the registers of AVX2, so a tall panel takes its paths in parts. */
#define PART (rows * COUNT <= 12 ? COUNT : 2)
#define PARTS for (int part = 0; part < COUNT; part += PART)
#define EACH UNROLLED(l, PART)
#define ALL UNROLLED(l, COUNT)
#define X_ROW(i) (x + (int64_t)(i) * COUNT)
#define X_PART(i) (X_ROW(i) + part)
#define BLOCK_ROW(block, i) ((T *)((block) + first + (int64_t)(i) * w))
#define PREFETCH_ROW(row)                                                                         \
  UNROLLED(line, (PATHS * 8 + 63) / 64) PREFETCH((char *)(row) + 64 * line)

/* Eliminates one panel from the transposed system: its rows are final, and update later ones. */
INLINE void scatter(const int rows, int64_t top, int64_t count, const int32_t *column,
                    const double *value, T *x) {
  PARTS {
    T own[PANEL][COUNT];
    PIVOTS(r) {
      PREFETCH(X_PART(top + r + 24));
      EACH own[r][l] = X_PART(top + r)[l];
      PIVOTS(q) if (q < r) EACH own[r][l] -= value[r * rows + q] * own[q][l];
      if (r) EACH X_PART(top + r)[l] = own[r][l];
    }
    for (int64_t k = rows; k < count; k++) {
      T *target = X_PART(column[k]), sum[COUNT];
      PREFETCH(value + k * rows + 640);
      EACH sum[l] = target[l];
      PIVOTS(r) EACH sum[l] -= value[k * rows + r] * own[r][l];
      EACH target[l] = sum[l];
    }
  }
}

/* Solves for the rows of one panel, all later rows being known. */
INLINE void gather(const int rows, int64_t top, int64_t count, const int32_t *column,
                   const double *value, const double *scale, T *x) {
  PARTS {
    T own[PANEL][COUNT];
    PIVOTS(r) PREFETCH(X_PART(top + r - 24));
    PIVOTS(r) EACH own[r][l] = scale[top + r] * X_PART(top + r)[l];
    for (int64_t k = count - 1; k >= rows; k--) {
      T known[COUNT];
      PREFETCH(value + k * rows - 640);
      EACH known[l] = X_PART(column[k])[l];
      PIVOTS(r) EACH own[r][l] -= value[k * rows + r] * known[l];
    }
    PIVOTS(back) {
      const int r = rows - 1 - back;
      PIVOTS(q) if (q < r) EACH own[q][l] -= value[r * rows + q] * own[r][l];
      EACH X_PART(top + r)[l] = own[r][l];
    }
  }
}

static void solve(int64_t n, int64_t w, int64_t first, const Factors *factors, const double *b,
                  double scale, int64_t terms, const double *weights, double *const *blocks,
                  double *out, void *work) {
  const Factors a = *factors;
  T *x = work, sum[COUNT];
  for (int64_t i = 0; i < n; i++) { /* x = right b */
    PREFETCH_ROW(X_ROW(a.row[SMALLER(i + 16, n - 1)]));
    PREFETCH_ROW(b + first + (i + 320) * w);
    ALL sum[l] = (T){0};
    for (int64_t k = a.right.start[i], end = a.right.start[i + 1]; k < end; k++)
      ALL sum[l] += a.right.value[k] * BLOCK_ROW(b, a.right.column[k])[l];
    ALL X_ROW(a.row[i])[l] = sum[l];
  }
  for (int64_t p = 0; p < *a.lower.count; p++) BY_HEIGHT(scatter, (&a.lower), p, x);
  for (int64_t p = *a.upper.count; p--;) BY_HEIGHT(gather, (&a.upper), p, a.scale, x);
  for (int64_t i = n; i--;) {
    PREFETCH_ROW(X_ROW(a.column[i - SMALLER(i, 16)]));
    ALL sum[l] = scale * X_ROW(a.column[i])[l];
    for (int64_t j = 0; j < terms; j++) {
      PREFETCH_ROW(blocks[j] + first + (i - 12) * w);
      ALL sum[l] += BLOCK_ROW(weights, j)[l] * BLOCK_ROW(blocks[j], i)[l];
    }
    ALL BLOCK_ROW(out, i)[l] = sum[l];
  }
}
