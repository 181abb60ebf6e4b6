/* The widest vector of doubles that the processor has. */
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#define VECTOR(type, lanes) __attribute__((vector_size(8 * (lanes)), aligned(8), may_alias)) type
#define INLINE static inline __attribute__((always_inline))

typedef VECTOR(double, LANES) wide;
