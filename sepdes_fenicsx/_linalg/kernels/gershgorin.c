/* Gershgorin's discs for the Hermitian parts of -exp(-i angle) K / masses. */

#define ANGLES 12 /* A fixed number lets their sums stay in registers. */
#define EACH for (int j = 0; j < ANGLES; j++)

/* Raises ends[j] to the right end of each row's disc for angle j. Columns must ascend. Entries
   count in a `unit`, so that their squares stay in range. */
void right_ends(int64_t n, const Sparse *plain, const Sparse *transposed, double unit,
                const double *diagonal, const double *masses, const double *cosines,
                const double *sines, double *restrict ends) {
  const double scale = 1 / unit;
  double cos2[ANGLES], sin2[ANGLES];
  EACH cos2[j] = cosines[j] * cosines[j], sin2[j] = sines[j] * sines[j];
  for (int64_t i = 0; i < n; i++) {
    double sums[ANGLES] = {0};
    int64_t p = plain->start[i], t = transposed->start[i];
    while (p < plain->start[i + 1] || t < transposed->start[i + 1]) {
      const int32_t own = p < plain->start[i + 1] ? plain->column[p] : INT32_MAX;
      const int32_t other = t < transposed->start[i + 1] ? transposed->column[t] : INT32_MAX;
      const double a = own <= other ? plain->value[p++] * scale : 0;
      const double b = other <= own ? transposed->value[t++] * scale : 0;
      _Pragma("GCC unroll 3")
      EACH sums[j] += __builtin_sqrt((a + b) * (a + b) * cos2[j] + (a - b) * (a - b) * sin2[j]);
    }
    _Pragma("GCC unroll 3") EACH {
      const double centre = -cosines[j] * diagonal[i];
      const double end = (centre - __builtin_fabs(centre) + unit / 2 * sums[j]) / masses[i];
      ends[j] = (end > ends[j]) | (end != end) ? end : ends[j];
    }
  }
}
