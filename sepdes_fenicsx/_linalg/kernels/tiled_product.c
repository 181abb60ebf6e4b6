/* Products with a matrix whose neighbouring rows have nearly one pattern, such as a wide band.
   It is a Sparse whose entries are tiles of TALL rows by one column, so that each row of a block is
   loaded once for TALL rows of the product. */

#define TALL 4
#define DOWN _Pragma("GCC unroll 4") for (int r = 0; r < TALL; r++)
#define ACROSS _Pragma("GCC unroll 4") for (int l = 0; l < count; l++)
#define MOST (LANES == 8 ? 4 : 3) /* Vectors across a tile whose sums fit the registers. */
#define LONG 1024 /* Longer rows come from outside the cache, in too many streams to foresee. */
typedef VECTOR(double, TALL) tile;

/* The tiles of the rows from `top` on, for `count` vectors of paths from p on. */
INLINE void across(const int count, int64_t top, int64_t p, int64_t n, int64_t w, const Sparse a,
                   const double *x, double scale, int64_t terms, const double *weights,
                   double *const *blocks, double *out) {
  wide sum[TALL][MOST];
  DOWN ACROSS sum[r][l] = (wide){0};
  for (int64_t k = a.start[top / TALL], end = a.start[top / TALL + 1]; k < end; k++) {
    const wide *row = (wide *)(x + p + a.column[k] * w);
    if (w > LONG) ACROSS __builtin_prefetch(row + l + 2 * count);
    DOWN ACROSS sum[r][l] += a.value[TALL * k + r] * row[l];
  }
  DOWN if (top + r < n) {
    const int64_t at = (top + r) * w + p;
    if (w == 16) ACROSS { /* In a stack, the next block follows. */
      __builtin_prefetch((wide *)(x + at + n * w) + l, 0, 2);
      __builtin_prefetch((wide *)(out + at + n * w) + l, 1, 2);
    }
    ACROSS sum[r][l] *= scale;
    for (int64_t j = 0; j < terms; j++)
      ACROSS sum[r][l] += ((wide *)(weights + j * w + p))[l] * ((wide *)(blocks[j] + at))[l];
    ACROSS((wide *)(out + at))[l] = sum[r][l];
  }
}

/* The tiles of the rows from `top` on, for path p alone. */
INLINE void down(int64_t top, int64_t p, int64_t n, const int64_t w, const Sparse a,
                 const double *x, double scale, int64_t terms, const double *weights,
                 double *const *blocks, double *out) {
  const int64_t start = a.start[top / TALL], count = a.start[top / TALL + 1] - start;
  const int32_t *column = a.column + start;
  const tile *value = (tile *)a.value + start;
  tile part[TALL]; /* Partial sums hide the latency of the additions. */
  DOWN part[r] = (tile){0};
  int64_t k = 0;
  if (count && column[count - 1] - column[0] == count - 1) /* As in a band. The columns ascend. */
    for (const double *band = x + column[0] * w + p; k + TALL <= count; k += TALL)
      DOWN part[r] += value[k + r] * band[(k + r) * w];
  for (; k + TALL <= count; k += TALL) DOWN part[r] += value[k + r] * x[column[k + r] * w + p];
  DOWN if (r < TALL - 1 && k + r < count) part[0] += value[k + r] * x[column[k + r] * w + p];
  tile sum = scale * ((part[0] + part[1]) + (part[2] + part[3]));
  if (w == 1 && top + TALL <= n) {
    for (int64_t j = 0; j < terms; j++) sum += weights[j] * *(tile *)(blocks[j] + top);
    *(tile *)(out + top) = sum;
    return;
  }
  DOWN if (top + r < n) {
    const int64_t at = (top + r) * w + p;
    double total = sum[r];
    for (int64_t j = 0; j < terms; j++) total += weights[j * w + p] * blocks[j][at];
    out[at] = total;
  }
}

/* As `combine` of block_algebra.c. */
static int tiled(int64_t n, int64_t w, const Sparse *a, const double *x, double scale, int64_t terms,
                 const double *weights, double *const *blocks, double *out) {
  for (int64_t top = 0; w == 1 && top < n; top += TALL)
    down(top, 0, n, 1, *a, x, scale, terms, weights, blocks, out);
  for (int64_t top = 0; w > 1 && top < n; top += TALL) {
    int64_t p = 0;
    /* Vectors span paths while those fill them, */
#define RUN(count) across(count, top, p, n, w, *a, x, scale, terms, weights, blocks, out)
    for (; p + MOST * LANES <= w && w - p != (MOST + 1) * LANES; p += MOST * LANES) RUN(MOST);
    for (; p + 2 * LANES <= w; p += 2 * LANES) RUN(2);
    for (; p + LANES <= w; p += LANES) RUN(1);
    /* and then rows. */
    for (; p < w; p++) down(top, p, n, w, *a, x, scale, terms, weights, blocks, out);
  }
  return 1;
}

/* For one path, vectors must span rows. So its tiles run down a diagonal: row r of one has the
   column `column + r - DIAGONAL`. Each vector has DIAGONAL zeros at either end of its `length`. */
#define DIAGONAL (2 * TALL)
#define HALVES _Pragma("GCC unroll 2") for (int l = 0; l < 2; l++)

/* As `combine` of block_algebra.c, for one path and such tiles. Here x has no padding, so its
   length is the last entry of `start`. A zero in a tile hides its value of x, which need not be
   finite. If x is shorter than a tile, the tiles run down columns. */
static int by_diagonals(int64_t n, int64_t w, const Sparse *a, const double *x, double scale,
                        int64_t terms, const double *weights, double *const *blocks, double *out) {
  typedef VECTOR(int64_t, TALL) mask;
  const int64_t m = a->start[(n + DIAGONAL - 1) / DIAGONAL + 1];
  for (int64_t i = 0, k = 0, slice = 1; i < n; i += DIAGONAL, slice++) {
    tile sum[2] = {0};
    for (const int64_t end = a->start[slice]; k < end; k++) {
      const int64_t first = a->column[k] - DIAGONAL;
      const tile *value = (tile *)a->value + 2 * k, *from = (tile *)(x + first);
      tile inside[2];
      if (m < DIAGONAL) {
        HALVES inside[l] = x[a->column[k]] + (tile){0};
        from = inside;
      } else if (first < 0 || first + DIAGONAL > m) {
        for (int64_t r = 0; r < DIAGONAL; r++)
          ((double *)inside)[r] = first + r >= 0 && first + r < m ? x[first + r] : 0;
        from = inside;
      }
      HALVES sum[l] += value[l] * (tile)((mask)from[l] & (mask)(value[l] != 0));
    }
    if (i + DIAGONAL <= n) {
      HALVES sum[l] *= scale;
      for (int64_t j = 0; j < terms; j++)
        HALVES sum[l] += weights[j] * ((tile *)(blocks[j] + i))[l];
      HALVES((tile *)(out + i))[l] = sum[l];
    } else {
      const tile rest[2] = {scale * sum[0], scale * sum[1]};
      for (int64_t r = 0; i + r < n; r++) {
        double total = ((double *)rest)[r];
        for (int64_t j = 0; j < terms; j++) total += weights[j] * blocks[j][i + r];
        out[i + r] = total;
      }
    }
  }
  return 1;
}

/* y = scale a x + weights (x, blocks), where the blocks lie one after the other. */
INLINE void stage_by_diagonals(int64_t length, const Sparse a, const double *x, double scale,
                               const int64_t terms, const double *weights, const double *blocks,
                               double *y) {
  double weight[1 + terms];
  for (int64_t j = 0; j <= terms; j++) weight[j] = weights[j];
  for (int64_t i = DIAGONAL, k = 0, slice = 1; i < length - DIAGONAL; i += DIAGONAL, slice++) {
    tile sum[2] = {0};
    for (const int64_t end = a.start[slice]; k < end; k++)
      HALVES sum[l] += ((tile *)a.value)[2 * k + l] * ((tile *)(x + a.column[k]))[l];
    HALVES sum[l] *= scale;
    for (int64_t j = 0; j <= terms; j++)
      HALVES sum[l] += weight[j] * ((tile *)((j ? blocks + (j - 1) * length : x) + i))[l];
    HALVES((tile *)(y + i))[l] = sum[l];
  }
}

/* As `horner` of block_algebra.c. The work holds the blocks and two vectors of zeros, which take
   turns: stage j reads number j % 2 of them. */
static void horner_of_one_path(int64_t length, const Sparse *a, double scale, int64_t stages,
                               int64_t terms, const double *weights, double *work) {
  for (int64_t j = 0; j < stages; j++, weights += 1 + terms) {
    double *x = work + (terms + j % 2) * length, *y = work + (terms + (j + 1) % 2) * length;
    if (terms == 2) stage_by_diagonals(length, *a, x, scale, 2, weights, work, y);
    else stage_by_diagonals(length, *a, x, scale, terms, weights, work, y);
  }
}
