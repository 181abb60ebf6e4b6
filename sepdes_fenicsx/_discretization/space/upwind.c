/* The loops over cells of upwind.py, which defines CORNERS. */
#include <stdint.h>

typedef double CellMatrix[CORNERS][CORNERS];
typedef int64_t CellSlots[CORNERS][CORNERS];

#define EACH(i) for (int i = 0; i < CORNERS; i++)
#define PAIRS EACH(i) EACH(j) if (i != j)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* What FFCx compiles an integral into: tabulate_tensor of ufcx.h, which adds to the matrix. */
typedef void Integral(double *matrix, const double *coefficients, const double *constants,
                      const double *x, const int *facet, const uint8_t *permutation, void *custom);

/* A cell has `values` coefficients and `coordinates` numbers in x. */
void integrate(Integral *integral, int64_t cells, int64_t values, int64_t coordinates,
               const double *coefficients, const double *constants, const double *x, CellMatrix *A) {
  for (int64_t c = 0; c < cells; c++)
    integral((double *)A[c], coefficients + c * values, constants, x + c * coordinates, 0, 0, 0);
}

/* The flux into each vertex i from each other j: Roe and Sidilkover's N scheme. */
void fluxes_in_simplices(int64_t cells, const CellMatrix *A, CellMatrix *restrict flux) {
  for (int64_t c = 0; c < cells; c++) {
    double gain[CORNERS], loss[CORNERS], total = 0;
    EACH(j) {
      double k = 0;
      EACH(i) k += A[c][i][j];
      gain[j] = MAX(k, 0);
      loss[j] = gain[j] - k;
      total += gain[j];
    }
    EACH(j) loss[j] /= total > 0 ? total : 1;
    EACH(i) EACH(j) flux[c][i][j] = gain[i] * loss[j];
  }
}

/* The excess of a cell's matrix over that of the scheme along its edges is own + flux + shared.
   The first two are cells' matrices, and the last has local entries, as the outputs below do. */
typedef struct {
  const CellSlots *slots;
  const CellMatrix *own, *flux;
  const double *shared;
} Excess;

#define SLOT e->slots[c][i][j]
#define EXCESS (e->own[c][i][j] + e->flux[c][i][j] + e->shared[SLOT])

/* Adds up the cells' excesses, and their positive parts. */
void sum_excess(int64_t cells, const Excess *e, double *restrict total, double *restrict positive) {
  for (int64_t c = 0; c < cells; c++) PAIRS {
    const double excess = EXCESS;
    total[SLOT] += excess;
    positive[SLOT] += MAX(excess, 0);
  }
}

/* Each cell moves by the largest share that any of its pairs of nodes cannot keep. Adds up those
   shares of the cells' excesses and of their fluxes. */
void move_cells(int64_t cells, const Excess *e, const double *allowed, const double *requested,
                double rounding, double *restrict moved_excess, double *restrict moved_flux) {
  for (int64_t c = 0; c < cells; c++) {
    CellMatrix excess;
    double largest = 0, share = 0;
    PAIRS {
      excess[i][j] = EXCESS;
      largest = MAX(largest, __builtin_fabs(excess[i][j]));
    }
    PAIRS if (requested[SLOT] > allowed[SLOT] + rounding * largest)
      share = MAX(share, 1 - allowed[SLOT] / requested[SLOT]);
    if (share > 0) PAIRS {
      moved_excess[SLOT] += share * excess[i][j];
      moved_flux[SLOT] += share * e->flux[c][i][j];
    }
  }
}

/* Entries on the cells' pattern, and those of the transposed matrix. */
typedef struct {
  const double *own, *mirrored;
} Pair;

/* The matrix with zero row sums that takes out the moved excess, and adds diffusion along each edge
   to bring the larger of its couplings in the stiffness to zero. That takes back at most what the
   moved flux has added. Where an obtuse cell or a rotated tensor calls for more, it is capped at
   the size of the advection, and so vanishes with the mesh width. */
void laplacian(int64_t rows, const Pair *given, const int64_t *starts, const int64_t *diagonal,
               const double *moved_excess, double *restrict entries) {
  const Pair stiffness = given[0], flux = given[1], size = given[2];
  for (int64_t k = 0; k < starts[rows]; k++) {
    const double larger = MAX(stiffness.own[k], stiffness.mirrored[k]);
    const double added = (flux.own[k] + flux.mirrored[k]) / 2;
    const double cap = MAX(size.own[k], size.mirrored[k]);
    entries[k] = -(moved_excess[k] + MIN(MAX(larger, -added), cap));
  }
  for (int64_t i = 0; i < rows; i++) {
    double sum = entries[diagonal[i]] = 0;
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) sum += entries[k];
    entries[diagonal[i]] = -sum;
  }
}
