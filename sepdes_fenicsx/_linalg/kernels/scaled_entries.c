/* The arrays of diag(left) a diag(right), without its zeros. Either factor may be absent. */
void scaled_entries(int64_t n, const Sparse *matrix, const double *left, const double *right,
                    int32_t *restrict start, int32_t *restrict column, double *restrict value) {
  const Sparse a = *matrix;
  int32_t count = start[0] = 0;
  for (int64_t i = 0; i < n; start[++i] = count)
    for (int64_t k = a.start[i], end = a.start[i + 1]; k < end; k++) {
      column[count] = a.column[k];
      value[count] = a.value[k] * (left ? left[i] : 1) * (right ? right[a.column[k]] : 1);
      count += value[count] != 0;
    }
}
