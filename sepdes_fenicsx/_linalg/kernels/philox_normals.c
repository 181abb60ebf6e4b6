/* Normal numbers as a pure function of (key, number, path, step), so that neither the blocks nor
   the ranks matter: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), then Box-Muller. */

#include <stdlib.h>

typedef VECTOR(uint64_t, LANES) bits;

/* The products of the low halves. GCC does not find this instruction by itself, and its header
   immintrin.h takes longer to compile than all of this file. */
INLINE bits low_product(bits a, uint64_t factor) {
#if LANES > 2
  bits product;
  __asm__("vpmuludq %2, %1, %0" : "=v"(product) : "v"(a), "v"((bits){0} + factor));
  return product;
#else
  return (a & 0xffffffff) * factor;
#endif
}

#define ONE 0x3ff0000000000000ull
/* Independent vectors in flight, to hide latencies. Philox's fit the registers in smaller groups. */
#define BATCH 6
#define GROUP 3
#define ALL _Pragma("GCC unroll 6") for (int v = 0; v < BATCH; v++)
#define ROLLED _Pragma("GCC unroll 1") /* For loops whose copies would only take time to compile. */
#define SOME _Pragma("GCC unroll 3") for (int v = 0; v < GROUP; v++)

/* The sum of term[k] x^(2k), for a whole batch by turns: each alone would wait for itself. */
INLINE void series(const double *term, const int count, const wide *x, wide *sum) {
  wide square[BATCH];
  ALL square[v] = x[v] * x[v], sum[v] = (wide){0} + term[count - 1];
  ROLLED for (int k = count - 2; k >= 0; k--)
    ALL sum[v] = sum[v] * square[v] + term[k];
}

/* 2 atanh x / x, cos x and sin x / x, exact to rounding where they are used. */
static const double ATANH[] = {2,       2. / 3,  2. / 5,  2. / 7,  2. / 9,
                               2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19};
static const double COS[] = {1, -1. / 2, 1. / 24, -1. / 720, 1. / 40320, -1. / 3628800,
                             1. / 479001600, -1. / 87178291200, 1. / 20922789888000};
static const double SIN[] = {1, -1. / 6, 1. / 120, -1. / 5040, 1. / 362880, -1. / 39916800,
                             1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000};

/* Two words of 64 bits for each counter of a group. Only the low halves of c0 to c3 count. */
INLINE void philox(uint64_t key, const bits *pair, bits path, uint64_t step, bits *a, bits *b) {
  bits c0[GROUP], c1[GROUP], c2[GROUP], c3[GROUP];
  SOME c0[v] = pair[v], c1[v] = path, c2[v] = (bits){0} + step, c3[v] = pair[v] >> 32;
  uint64_t k0 = key, k1 = key >> 32;
  _Pragma("GCC unroll 10") for (int round = 0; round < 10; round++) {
    SOME {
      bits p = low_product(c0[v], 0xD2511F53ull), q = low_product(c2[v], 0xCD9E8D57ull);
      c0[v] = (q >> 32) ^ c1[v] ^ k0, c1[v] = q, c2[v] = (p >> 32) ^ c3[v] ^ k1, c3[v] = p;
    }
    k0 += 0x9E3779B9, k1 += 0xBB67AE85;
  }
  SOME a[v] = c0[v] << 32 | (c1[v] & 0xffffffff), b[v] = c2[v] << 32 | (c3[v] & 0xffffffff);
}

/* Adds the two normals of each pair to even and odd. */
static __attribute__((noinline)) void
add_pairs(uint64_t key, const bits *pair, bits path, uint64_t step, wide *even, wide *odd) {
  bits a[BATCH], b[BATCH];
  wide s[BATCH], power[BATCH], radius[BATCH], angle[BATCH], sum[BATCH], cosine[BATCH];
  ROLLED for (int v = 0; v < BATCH; v += GROUP)
    philox(key, pair + v, path, step, a + v, b + v);
  /* The logarithm of x in (0, 1] is 2 atanh s, around the nearest power of two. */
  ALL {
    bits x = (bits)(2 - (wide)(a[v] >> 12 | ONE));
    bits exponent = (x + (ONE - 0x3fe6a09e667f3bcdull)) >> 52;
    wide m = (wide)(x - (exponent << 52) + ONE);
    s[v] = (m - 1) / (m + 1);
    power[v] = (wide)(exponent | 0x4330000000000000ull) - (0x1p52 + 1023);
  }
  /* An angle within pi/4 of zero; two spare bits reflect it onto the whole circle. */
  ALL angle[v] = ((wide)(b[v] >> 12 | ONE) - 1.5) * 1.5707963267948966;
  series(ATANH, 10, s, sum);
  ALL {
    wide square = -2 * (power[v] * 0.6931471805599453 + s[v] * sum[v]);
    for (int l = 0; l < LANES; l++) square[l] = __builtin_sqrt(square[l]);
    radius[v] = square;
  }
  series(COS, 9, angle, cosine);
  series(SIN, 9, angle, sum);
  ALL {
    bits x = (bits)cosine[v] ^ (b[v] << 63);
    bits y = (bits)(angle[v] * sum[v]), swap = (x ^ y) & -(b[v] >> 1 & 1);
    even[v] += radius[v] * (wide)(x ^ swap);
    odd[v] += radius[v] * (wide)(y ^ swap);
  }
}

#define PADDING (BATCH * LANES) /* Zeros after the pairs, which fill the last batch. */

/* The pairs to compute, and for each the rows that take its even and its odd normal, or -1. */
typedef struct {
  int64_t count, *pair, (*row)[2];
} Wanted;

/* Two numbers of one pair share it, if a table of `slots` (a power of two) still remembers it. */
static void list_pairs(Wanted *wanted, int64_t n, const int64_t *numbers, int64_t *table,
                       int64_t slots) {
  int64_t count = 0, *pair = wanted->pair, (*row)[2] = wanted->row;
  for (int64_t i = 0; !numbers && i < n; i += 2, count++)
    pair[count] = count, row[count][0] = i, row[count][1] = i + 1 < n ? i + 1 : -1;
  for (int64_t slot = 0; slot < slots; slot++) table[slot] = -1;
  for (int64_t i = 0; numbers && i < n; i++) {
    const int64_t own = numbers[i] >> 1, half = numbers[i] & 1;
    int64_t *j = table + (own & (slots - 1));
    if (*j < 0 || pair[*j] != own || row[*j][half] >= 0)
      pair[count] = own, row[count][!half] = -1, *j = count++;
    row[*j][half] = i;
  }
  wanted->count = count;
  for (int i = 0; i < PADDING; i++) pair[count + i] = 0;
}

/* For the paths from p to before `end`: a vector spans `across` of them, or if that is 1, pairs. */
INLINE void fill(const int across, uint64_t key, const Wanted *wanted, int64_t w, int64_t p,
                 int64_t end, uint64_t first_path, const int64_t *paths, uint64_t first_step,
                 int64_t steps, double scale, double *restrict out) {
  const int64_t count = wanted->count, down = LANES / across;
  for (int64_t top = 0; p < end && top < count; top += BATCH * down) {
    bits pair[BATCH];
    ALL for (int l = 0; l < LANES; l++) pair[v][l] = wanted->pair[top + v * down + l / across];
    for (int64_t q = p; q < end; q += across) {
      bits path;
      for (int l = 0; l < LANES; l++) path[l] = first_path + q + l % across;
      for (int l = 0; paths && l < LANES; l++) path[l] = paths[q + l % across];
      wide z[2][BATCH];
      ALL z[0][v] = z[1][v] = (wide){0};
      for (int64_t s = 0; s < steps; s++) add_pairs(key, pair, path, first_step + s, z[0], z[1]);
      ROLLED for (int64_t j = 0; j < BATCH * down && top + j < count; j++)
        for (int half = 0; half < 2; half++) {
          const int64_t row = wanted->row[top + j][half];
          if (row >= 0 && across == 1) out[row * w + q] = scale * ((double *)z[half])[j];
          if (row >= 0 && across > 1) *(wide *)(out + row * w + q) = scale * z[half][j];
        }
    }
  }
}

/* out[i, p] = scale times the sum over `steps` steps of normal number numbers[i] of path p.
   Without numbers, they are 0 to n - 1. Without paths, they count up from first_path.
   It returns 0 if memory has run out. */
static int normals(uint64_t key, int64_t n, const int64_t *numbers, int64_t w, uint64_t first_path,
                   const int64_t *paths, uint64_t first_step, int64_t steps, double scale, double *out) {
  int64_t slots = 1;
  while (numbers && 2 * slots < n) slots *= 2;
  int64_t *memory = malloc((3 * n + PADDING + slots) * sizeof(int64_t));
  if (!memory) return 0;
  Wanted wanted = {0, memory, (int64_t(*)[2])(memory + n + PADDING)};
  list_pairs(&wanted, n, numbers, memory + 3 * n + PADDING, slots);
  const int64_t full = w - w % LANES;
  fill(LANES, key, &wanted, w, 0, full, first_path, paths, first_step, steps, scale, out);
  fill(1, key, &wanted, w, full, w, first_path, paths, first_step, steps, scale, out);
  free(memory);
  return 1;
}
