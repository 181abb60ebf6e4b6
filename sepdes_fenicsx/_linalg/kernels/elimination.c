/* Gaussian elimination without pivoting, straight into the panels of panel_layout.c. Both triangles
   have one pattern. Unknown i of the factors is order[i] of the matrix, and place is the inverse. */

/* The loops that count are vectorised by hand, so -O3 would only double the time to compile. The
   second option lets GCC fuse multiplications and additions. */
#pragma GCC optimize("O1", "expensive-optimizations", "strict-aliasing", "tree-slp-vectorize")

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

/* Neighbouring panels are worked on together, as a front: an earlier one is read once for all. */
#define FRONT 24
#define VECTORS(count) _Pragma("GCC unroll 12") for (int l = 0; l < count; l++)
#define ALL VECTORS(FRONT / LANES)

/* What one column holds of the rows of a front. */
typedef union {
  wide v[FRONT / LANES];
  double row[FRONT];
} Column;

/* The lower triangle is the upper one of the transposed matrix. */
typedef struct {
  const Sparse *matrix;
  double *value;
  Column *work;
} Side;

/* Rows `top` to before `end`. Column j is number slot[j] of the work. */
typedef struct {
  int64_t top, end;
  const int32_t *slot;
} Front;

/* Subtracts what an earlier panel adds to `width` vectors of the front, from number `from` on.
   Columns that only pad the panel have stale slots, but add zeros. */
INLINE void subtract(const int rows, const int width, int from, const Column *given, int64_t count,
                     const int32_t *column, const double *value, const int32_t *slot, Column *work) {
  wide weight[PANEL][3];
  PIVOTS(r) VECTORS(width) weight[r][l] = given[r].v[from + l];
  for (int64_t k = 0; k < count; k++) {
    wide *target = work[slot[column[k]]].v + from, sum[3];
    __builtin_prefetch(value + k * rows + 256);
    VECTORS(width) sum[l] = target[l];
    PIVOTS(r) VECTORS(width) sum[l] -= weight[r][l] * value[k * rows + r];
    VECTORS(width) target[l] = sum[l];
  }
}

/* The same for all rows of the front that it reaches, which are its columns `first` to `last`. */
INLINE void update(const int rows, const int64_t *at, const int32_t *column, const double *pivots,
                   int64_t first, int64_t last, Front front, Side own, Side other) {
  const double *value = own.value + at[2] + first * rows, *across = other.value + at[2];
  Column given[PANEL];
  PIVOTS(r) ALL given[r].v[l] = (wide){0};
  for (int64_t k = first; k < last; k++)
    PIVOTS(r) given[r].row[column[k] - front.top] = pivots[at[0] + r] * across[k * rows + r];
  const int low = (column[first] - front.top) / LANES, high = (column[last - 1] - front.top) / LANES;
#define SUBTRACT(width, from)                                                                     \
  subtract(rows, width, from, given, at[4] - at[1] - first, column + first, value, front.slot, own.work)
  if (low == high) SUBTRACT(1, low);
  else for (int from = low - low % 3; from <= high; from += 3) SUBTRACT(3, from);
}

/* Finishes row i of a panel, and takes it from the later rows of the front. Returns whether its
   entries are within the limit. */
static int finish(const int64_t *at, const int32_t *column, int64_t i, double pivot, double tiny,
                  double limit, Front front, Side own, Side other) {
  const int64_t rows = at[3] - at[0], r = i - at[0], lane = i - front.top;
  double *value = own.value + at[2] + r;
  Column weight = {0};
  int stable = 1;
  for (int64_t j = i + 1; j < front.end; j++)
    weight.row[j - front.top] = other.work[front.slot[j]].row[lane];
  value[r * rows] = 1;
  for (int64_t k = r + 1; k < at[4] - at[1]; k++) {
    Column *work = own.work + front.slot[column[k]];
    const double entry = work->row[lane] / pivot, kept = value[k * rows] = flushed(entry, tiny);
    stable &= __builtin_fabs(entry) <= limit;
    ALL work->v[l] -= weight.v[l] * kept;
  }
  return stable;
}

/* The first panel after the front that begins with panel p. */
static int64_t after(const Panels *shape, int64_t p) {
  const int64_t top = shape->bounds[3 * p];
  while (p < *shape->count && shape->bounds[3 * p + 3] <= top + FRONT) p++;
  return p;
}

/* Writes the values of the sides, the lower first, and the pivots. A symmetric matrix has one side.
   Gives up, with 0, at a pivot of zero or a multiplier beyond the limit. `room` is 6 n zeros. */
int eliminate(int64_t n, const Panels *shape, const int32_t *order, const int32_t *place,
              int64_t sides, const Side *side, double tiny, double limit, double *pivots,
              int32_t *room) {
  /* Each finished panel waits in the list of the next front that it adds to. Lists count from 1. */
  int32_t *slot = room, *owner = slot + n, *head = owner + n, *link = head + n, *cursor = link + n;
  int32_t *seen = cursor + n;
  const int64_t *bounds = shape->bounds;
#define PASS(p, at, k)                                                                            \
  while (k < at[4] - at[1] && shape->column[at[1] + k] < front.end) k++;                          \
  if ((cursor[p] = k) < at[4] - at[1]) {                                                          \
    int32_t *list = head + owner[shape->column[at[1] + k]];                                       \
    link[p] = *list, *list = p + 1;                                                               \
  }
#define SIDES for (int s = 0; s < sides; s++)
#define BOTH front, side[s], side[sides - 1 - s]
#define UPDATE(rows)                                                                              \
  case rows: update(rows, at, shape->column + at[1], pivots, first, last, BOTH); break;
  for (int64_t f = 0, next; f < *shape->count; f = next) {
    next = after(shape, f);
    for (int64_t i = bounds[3 * f]; i < bounds[3 * next]; i++) owner[i] = f;
  }

  for (int64_t f = 0, next; f < *shape->count; f = next) {
    next = after(shape, f);
    const Front front = {bounds[3 * f], bounds[3 * next], slot};
    for (int64_t k = bounds[3 * f + 1], width = 0; k < bounds[3 * next + 1]; k++) {
      const int32_t j = shape->column[k];
      if (seen[j] == next) continue;
      SIDES ALL side[s].work[width].v[l] = (wide){0};
      seen[j] = next, slot[j] = width++;
    }
    SIDES for (int64_t i = front.top; i < front.end; i++) {
      const Sparse *a = side[s].matrix;
      for (int64_t e = a->start[order[i]]; e < a->start[order[i] + 1]; e++)
        if (place[a->column[e]] >= i)
          side[s].work[slot[place[a->column[e]]]].row[i - front.top] += a->value[e];
    }
    while (head[f]) {
      const int64_t p = head[f] - 1, *at = bounds + 3 * p, first = cursor[p];
      int64_t last = first;
      head[f] = link[p];
      PASS(p, at, last)
      SIDES switch (at[3] - at[0]) { UPDATE(1) UPDATE(2) UPDATE(3) UPDATE(4) UPDATE(5) UPDATE(6) }
    }
    for (int64_t p = f; p < next; p++) {
      const int64_t *at = bounds + 3 * p;
      for (int64_t i = at[0]; i < at[3]; i++) {
        if (!__builtin_isnormal(pivots[i] = side[0].work[slot[i]].row[i - front.top])) return 0;
        SIDES
          if (!finish(at, shape->column + at[1], i, pivots[i], tiny, s ? 1e300 : limit, BOTH))
            return 0;
      }
      int64_t last = 0;
      PASS(p, at, last)
    }
  }
  return 1;
}
