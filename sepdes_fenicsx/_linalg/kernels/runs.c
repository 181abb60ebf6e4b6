/* A block of w paths is cut into runs of 16, 8, 4, 2 and 1 paths. A kernel has an instance for each
   length, which is compiled when a block first needs it. compiled.py then enters the one for 2^k
   paths as number k of the table <kernel>_runs. */

#define LONGEST_RUN 4 /* As a power of two. */

#define BY_RUNS(kernel, ...)                                                                      \
  for (int64_t first = 0, k = LONGEST_RUN; first < w; k--)                                        \
    for (; first + (1 << k) <= w; first += 1 << k) kernel##_runs[k](n, w, first, __VA_ARGS__)

/* In an instance for PATHS paths, a row of a run is COUNT vectors T. */
#if PATHS > 1
#define COUNT (PATHS > LANES ? PATHS / LANES : 1)
typedef VECTOR(double, PATHS / COUNT) T;
#else
#define COUNT 1
typedef double T;
#endif
