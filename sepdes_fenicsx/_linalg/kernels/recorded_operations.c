/* What a replay does in the place of NumPy. */

void increase(int64_t *counter, int64_t amount) { *counter += amount; }

typedef struct {
  const double *from;
  double *to;
  int64_t length;
} Run;

/* The last two arguments are the arrays in which the runs lie. */
void copy_runs(int64_t count, const Run *run, const double *source, double *out) {
  for (; count--; run++)
    if (run->length == 1) *run->to = *run->from;
    else __builtin_memcpy(run->to, run->from, run->length * sizeof(double));
}

/* One of NumPy's own loops, for up to three arrays. It may move the pointers that it is given. */
void numpy_loop(void (*loop)(char **, const intptr_t *, const intptr_t *, void *), void *data,
                int64_t count, char *const *arrays, const intptr_t *sizes, const intptr_t *strides) {
  char *own[3] = {arrays[0], arrays[1], count > 2 ? arrays[2] : 0};
  loop(own, sizes, strides, data);
}
