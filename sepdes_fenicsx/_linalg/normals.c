/* Normal numbers as a pure function of (key, number, path, step), so that neither the blocks nor
   the ranks matter: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), then Box-Muller. */

typedef VECTOR(uint64_t, LANES) bits;

#if LANES == 8
#include <immintrin.h>
#define PRODUCT(a, m) ((bits)_mm512_mul_epu32((__m512i)(a), _mm512_set1_epi64(m)))
#elif LANES == 4
#include <immintrin.h>
#define PRODUCT(a, m) ((bits)_mm256_mul_epu32((__m256i)(a), _mm256_set1_epi64x(m)))
#else
#define PRODUCT(a, m) (((a) & 0xffffffff) * (m))
#endif

#define ONE 0x3ff0000000000000ull
#define BATCH 4 /* Independent vectors in flight, to hide latencies. */
#define ALL _Pragma("GCC unroll 4") for (int v = 0; v < BATCH; v++)

/* log x for x in (0, 1], by the series of 2 atanh s around the nearest power of two. */
INLINE wide logarithm(wide x) {
  bits shifted = (bits)x + (ONE - 0x3fe6a09e667f3bcdull), exponent = shifted >> 52;
  wide m = (wide)((bits)x - (exponent << 52) + ONE), s = (m - 1) / (m + 1), sum = {0};
  _Pragma("GCC unroll 10") for (int k = 19; k > 0; k -= 2) sum = sum * (s * s) + 2.0 / k;
  wide power = (wide)(exponent | 0x4330000000000000ull) - (0x1p52 + 1023);
  return power * 0.6931471805599453 + s * sum;
}

/* The Taylor series of cos x (odd = 0) or sin x / x (odd = 1), exact to rounding below pi/4. */
INLINE wide trigonometric(wide x, const int odd) {
  static const double term[2][9] = {
      {1, -1. / 2, 1. / 24, -1. / 720, 1. / 40320, -1. / 3628800, 1. / 479001600,
       -1. / 87178291200, 1. / 20922789888000},
      {1, -1. / 6, 1. / 120, -1. / 5040, 1. / 362880, -1. / 39916800, 1. / 6227020800,
       -1. / 1307674368000, 1. / 355687428096000}};
  wide sum = {0};
  _Pragma("GCC unroll 9") for (int k = 8; k >= 0; k--) sum = sum * (x * x) + term[odd][k];
  return sum;
}

/* Adds the two normals of each pair to even and odd. Only the low halves of c0 to c3 count. */
INLINE void add_pairs(uint64_t key, const bits *pair, const bits *path, uint64_t step, wide *even,
                      wide *odd) {
  bits c0[BATCH], c1[BATCH], c2[BATCH], c3[BATCH];
  ALL c0[v] = pair[v], c1[v] = path[v], c2[v] = (bits){0} + step, c3[v] = pair[v] >> 32;
  uint64_t k0 = key, k1 = key >> 32;
  for (int round = 0; round < 10; round++, k0 += 0x9E3779B9, k1 += 0xBB67AE85) ALL {
    bits p = PRODUCT(c0[v], 0xD2511F53ull), q = PRODUCT(c2[v], 0xCD9E8D57ull);
    c0[v] = (q >> 32) ^ c1[v] ^ k0, c1[v] = q, c2[v] = (p >> 32) ^ c3[v] ^ k1, c3[v] = p;
  }
  ALL {
    bits a = c0[v] << 32 | (c1[v] & 0xffffffff), b = c2[v] << 32 | (c3[v] & 0xffffffff);
    wide radius = -2 * logarithm(2 - (wide)(a >> 12 | ONE));
    for (int l = 0; l < LANES; l++) radius[l] = __builtin_sqrt(radius[l]);
    /* An angle within pi/4 of zero; two spare bits reflect it onto the whole circle. */
    wide angle = ((wide)(b >> 12 | ONE) - 1.5) * 1.5707963267948966;
    bits x = (bits)trigonometric(angle, 0) ^ (b << 63);
    bits y = (bits)(angle * trigonometric(angle, 1)), swap = (x ^ y) & -(b >> 1 & 1);
    even[v] += radius * (wide)(x ^ swap);
    odd[v] += radius * (wide)(y ^ swap);
  }
}

/* out[i, p] = scale times the sum over `steps` steps of normal number numbers[i] of path p.
   Without numbers, they are 0 to n - 1 and both normals of each pair are used.
   Without paths, they count up from first_path. */
void normals(uint64_t key, int64_t n, const int64_t *numbers, int64_t w, uint64_t first_path,
             const int64_t *paths, uint64_t first_step, int64_t steps, double scale, double *out) {
  const int64_t rows = numbers ? n : (n + 1) / 2;
  /* A vector spans paths if they fill it, and rows if not. */
  const int64_t across = w % LANES ? 1 : LANES, down = LANES / across;
  bits lane;
  for (int l = 0; l < LANES; l++) lane[l] = l;
  for (int64_t top = 0; top < rows; top += BATCH * down)
    for (int64_t p = 0; p < w; p += across) {
      bits pair[BATCH], path[BATCH];
      wide even[BATCH], odd[BATCH];
      ALL {
        pair[v] = (down > 1 ? lane : (bits){0}) + (uint64_t)(top + v * down);
        path[v] = (down > 1 ? (bits){0} : lane) + (first_path + p);
        if (paths)
          for (int l = 0; l < LANES; l++) path[v][l] = paths[down > 1 ? p : p + l];
        if (numbers)
          for (int l = 0; l < LANES; l++)
            pair[v][l] = (int64_t)pair[v][l] < n ? numbers[pair[v][l]] >> 1 : 0;
        even[v] = odd[v] = (wide){0};
      }
      for (int64_t s = 0; s < steps; s++) add_pairs(key, pair, path, first_step + s, even, odd);
      ALL for (int64_t l = 0, i = top + v * down; l < down && i < rows; l++, i++) {
#define STORE(row, z)                                                                             \
  (down > 1 ? (void)(out[(row) * w + p] = scale * (z)[l])                                         \
            : (void)(*(wide *)(out + (row) * w + p) = scale * (z)))
        if (numbers) {
          STORE(i, numbers[i] & 1 ? odd[v] : even[v]);
        } else {
          STORE(2 * i, even[v]);
          if (2 * i + 1 < n) STORE(2 * i + 1, odd[v]);
        }
      }
    }
}
