/* Gaussian elimination without pivoting, straight into the panels of layout.c. Both triangles
   have one pattern. Unknown i of the factors is order[i] of the matrix, and place is the inverse. */

/* The pattern of the upper factor, by walks up the elimination tree (Liu, 1990). Row i takes its
   columns in ascending order from next[i] on. Without `column` they are only counted. */
void fill(int64_t n, const Sparse *a, const int32_t *order, const int32_t *place, int32_t *parent,
          int32_t *seen, int64_t *next, int32_t *column) {
#define TAKE(i) seen[i] = k, column ? column[next[i]++] = k : next[i]++
  for (int32_t k = 0; k < n; k++) {
    parent[k] = -1, TAKE(k);
    for (int64_t e = a->start[order[k]]; e < a->start[order[k] + 1]; e++)
      for (int32_t i = place[a->column[e]]; i < k && seen[i] != k; i = parent[i]) {
        if (parent[i] < 0) parent[i] = k;
        TAKE(i);
      }
  }
}

/* What one column holds of the rows of a panel. */
#define COUNT ((PANEL + LANES - 1) / LANES)
#define EACH _Pragma("GCC unroll 3") for (int l = 0; l < COUNT; l++)
typedef union {
  wide v[COUNT];
  double row[COUNT * LANES];
} Column;

/* The lower triangle is the upper one of the transposed matrix. */
typedef struct {
  const Sparse *matrix;
  double *value;
  Column *work;
} Side;

/* Subtracts what an earlier panel adds to the rows from `top` on, which are its columns `first` to
   `last`. Columns that only pad it have stale slots, but add zeros. */
INLINE void update(const int rows, const int64_t *at, const int32_t *column, const double *pivots,
                   int64_t first, int64_t last, int64_t top, const int32_t *slot, Side own,
                   Side other) {
  const double *value = own.value + at[2], *across = other.value + at[2];
  Column given[PANEL];
  wide weight[PANEL][COUNT];
  PIVOTS(r) EACH given[r].v[l] = (wide){0};
  for (int64_t k = first; k < last; k++)
    PIVOTS(r) given[r].row[column[k] - top] = pivots[at[0] + r] * across[k * rows + r];
  PIVOTS(r) EACH weight[r][l] = given[r].v[l];
  for (int64_t k = first, count = at[4] - at[1]; k < count; k++) {
    wide *target = own.work[slot[column[k]]].v, sum[COUNT];
    __builtin_prefetch(value + k * rows + 256);
    EACH sum[l] = target[l];
    PIVOTS(r) EACH sum[l] -= weight[r][l] * value[k * rows + r];
    EACH target[l] = sum[l];
  }
}

/* Finishes row r of a panel. Returns whether its entries are within the limit. */
static int finish(const int64_t *at, int r, double pivot, double tiny, double limit, Side own,
                  Side other) {
  const int64_t rows = at[3] - at[0];
  double *value = own.value + at[2] + r;
  Column weight = {0};
  int stable = 1;
  for (int q = r + 1; q < rows; q++) weight.row[q] = other.work[q].row[r];
  value[r * rows] = 1;
  for (int64_t k = r + 1; k < at[4] - at[1]; k++) {
    const double entry = own.work[k].row[r] / pivot;
    stable &= __builtin_fabs(entry) <= limit;
    value[k * rows] = flushed(entry, tiny);
    EACH own.work[k].v[l] -= weight.v[l] * value[k * rows];
  }
  return stable;
}

/* Writes the values of the sides, the lower first, and the pivots. A symmetric matrix has one side.
   Gives up, with 0, at a pivot of zero or a multiplier beyond the limit. `room` is 5 n zeros. */
int eliminate(int64_t n, const Panels *shape, const int32_t *order, const int32_t *place,
              int64_t sides, const Side *side, double tiny, double limit, double *pivots,
              int32_t *room) {
  /* Each finished panel waits in the list of the next one that it adds to. Lists count from 1. */
  int32_t *slot = room, *owner = slot + n, *head = owner + n, *link = head + n, *cursor = link + n;
#define WAIT(p, at, k)                                                                            \
  if ((cursor[p] = k) < at[4] - at[1]) {                                                          \
    int32_t *list = head + owner[shape->column[at[1] + k]];                                       \
    link[p] = *list, *list = p + 1;                                                               \
  }
#define SIDES for (int s = 0; s < sides; s++)
#define UPDATE(rows)                                                                              \
  case rows:                                                                                      \
    update(rows, early, column, pivots, first, last, top, slot, side[s], side[sides - 1 - s]);    \
    break;
  for (int64_t p = 0; p < *shape->count; p++)
    for (int64_t i = shape->bounds[3 * p]; i < shape->bounds[3 * p + 3]; i++) owner[i] = p;

  for (int64_t p = 0; p < *shape->count; p++) {
    const int64_t *at = shape->bounds + 3 * p, top = at[0], rows = at[3] - top;
    for (int64_t k = 0; k < at[4] - at[1]; k++) {
      slot[shape->column[at[1] + k]] = k;
      SIDES EACH side[s].work[k].v[l] = (wide){0};
    }
    SIDES for (int r = 0; r < rows; r++) {
      const Sparse *a = side[s].matrix;
      for (int64_t e = a->start[order[top + r]]; e < a->start[order[top + r] + 1]; e++)
        if (place[a->column[e]] >= top)
          side[s].work[slot[place[a->column[e]]]].row[r] += a->value[e];
    }
    while (head[p]) {
      const int64_t d = head[p] - 1, *early = shape->bounds + 3 * d, first = cursor[d];
      const int32_t *column = shape->column + early[1];
      int64_t last = first;
      while (last < early[4] - early[1] && column[last] < top + rows) last++;
      SIDES switch (early[3] - early[0]) {
        UPDATE(1) UPDATE(2) UPDATE(3) UPDATE(4) UPDATE(5) UPDATE(6)
      }
      head[p] = link[d];
      WAIT(d, early, last)
    }
    for (int r = 0; r < rows; r++) {
      const double pivot = pivots[top + r] = side[0].work[r].row[r];
      if (!__builtin_isnormal(pivot)) return 0;
      SIDES
        if (!finish(at, r, pivot, tiny, s ? 1e300 : limit, side[s], side[sides - 1 - s])) return 0;
    }
    WAIT(p, at, rows)
  }
  return 1;
}
