/* The assembly loop: gather, call the kernel, scatter.
 *
 * _compile.py fills in the kernel from FFCx, and defines these sizes, so that the compiler can
 * unroll the gathers and inline the kernel:
 *   LANES              entities computed at once: a `real` holds one number for each
 *   RANK               1 for a linear form, 2 for a bilinear one
 *   SIDES              cells that one entity touches: 2 for an interior facet, else 1
 *   NODES, GDIM        geometry nodes of a cell, and coordinates of a node
 *   ROWS, COLUMNS      DoFs of the test and trial function on one cell (1 if there is none)
 *   FUNCTIONS, WIDTHS  how many functions the kernel reads, and their DoFs on one cell
 *   PACKED, CONSTANTS  lengths of the kernel's arrays of function and constant values
 *   ENTRIES, ROW_OF, COLUMN_OF   the entries of the element matrix that can be nonzero
 */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#if LANES == 1
typedef double real;
#define LANE(x, lane) (x)
#else
typedef double real __attribute__((vector_size(LANES * sizeof(double))));
#define LANE(x, lane) (x)[lane]
#endif
#define SPREAD(x) ((x) - (real){0})
#define EACH(f, x) ({ real a = SPREAD(x); \
    for (int l = 0; l < LANES; ++l) a[l] = f(a[l]); a; })
#define EACH2(f, x, y) ({ real a = SPREAD(x), b = SPREAD(y); \
    for (int l = 0; l < LANES; ++l) a[l] = f(a[l], b[l]); a; })

/* FFCx writes Bessel functions with these, which C17 does not declare. */
double jn(int, double), yn(int, double);

static inline void kernel(real *restrict A, const real *restrict w, const real *restrict c,
                          const real *restrict coordinate_dofs, const int *entity_local_index,
                          const uint8_t *quadrature_permutation)
{
KERNEL
}

/* The DoFs of cell c start at dofs[stride * c]. A Constant has stride 0. */
typedef struct { const int32_t *dofs; int64_t stride; } Map;

/* Mirrored by _Loop in _assemble.py. */
typedef struct {
  int64_t count;
  const int32_t *cells;          /* (count, SIDES) */
  const int32_t *facets;         /* (count, SIDES): the facet's number within its cell */
  const uint8_t *permutations;   /* (count, SIDES) */
  const double *points;
  const int32_t *nodes;
  const int32_t *const *dofs;    /* each function's DoF map */
  const int64_t *starts;         /* where each function starts in `values` */
  const int64_t *constants;      /* where each constant's entries are in `values` */
  Map rows, columns;
} Loop;

static inline int64_t dof(const Map *map, const int32_t *cells, int width, int i)
{
  return SIDES == 1 ? map->dofs[map->stride * cells[0] + i]
                    : map->dofs[map->stride * cells[i / width] + i % width];
}

enum { HEIGHT = SIDES * ROWS, WIDTH = RANK == 2 ? SIDES * COLUMNS : 1 };
enum { ASSEMBLE, MULTIPLY, MULTIPLY_TRANSPOSED };

#define UNROLLED _Pragma("GCC unroll 4")

static inline void gather(const Loop *loop, const double *values, const int32_t *cells, int lane,
                          real *x, real *w)
{
  for (int s = 0; s < SIDES; ++s)
    UNROLLED for (int i = 0; i < NODES; ++i)
      UNROLLED for (int d = 0; d < GDIM; ++d)
        LANE(x[3 * (NODES * s + i) + d], lane)
            = loop->points[GDIM * (int64_t)loop->nodes[NODES * (int64_t)cells[s] + i] + d];
  _Pragma("GCC unroll 8") for (int f = 0; f < FUNCTIONS; ++f)
    for (int s = 0; s < SIDES; ++s)
      UNROLLED for (int i = 0; i < WIDTHS[f]; ++i, ++w)
        LANE(*w, lane) = values[loop->starts[f] + loop->dofs[f][WIDTHS[f] * (int64_t)cells[s] + i]];
}

static inline void scatter(const Loop *loop, int64_t e, const double *A, int mode, const void *in,
                           double *restrict out, int64_t k)
{
  const int32_t *cells = loop->cells + SIDES * e;
  const double *columns = in;
  if (RANK == 1) {
    UNROLLED for (int i = 0; i < HEIGHT; ++i)
      out[dof(&loop->rows, cells, ROWS, i)] += A[LANES * i];
  } else if (mode == ASSEMBLE) {
    const int32_t *slots = (const int32_t *)in + ENTRIES * e;
    _Pragma("GCC unroll 16") for (int n = 0; n < ENTRIES; ++n)
      out[slots[n]] += A[LANES * (WIDTH * ROW_OF[n] + COLUMN_OF[n])];
  } else if (mode == MULTIPLY_TRANSPOSED && k == 1) {
    /* The plain gradient, which deserves a loop of its own. */
    double weights[HEIGHT];
    UNROLLED for (int i = 0; i < HEIGHT; ++i)
      weights[i] = columns[dof(&loop->rows, cells, ROWS, i)];
    UNROLLED for (int j = 0; j < WIDTH; ++j) {
      double sum = 0;
      UNROLLED for (int i = 0; i < HEIGHT; ++i)
        sum += weights[i] * A[LANES * (WIDTH * i + j)];
      out[dof(&loop->columns, cells, COLUMNS, j)] += sum;
    }
  } else {
    _Pragma("GCC unroll 1") for (int n = 0; n < ENTRIES; ++n) {
      const int64_t i = dof(&loop->rows, cells, ROWS, ROW_OF[n]);
      const int64_t j = dof(&loop->columns, cells, COLUMNS, COLUMN_OF[n]);
      const double a = A[LANES * (WIDTH * ROW_OF[n] + COLUMN_OF[n])];
      const double *from = columns + k * (mode == MULTIPLY ? j : i);
      double *to = out + k * (mode == MULTIPLY ? i : j);
      _Pragma("omp simd") for (int64_t m = 0; m < k; ++m)
        to[m] += a * from[m];
    }
  }
}

/* Adds to `out`. A linear form adds its vector. A bilinear form adds, by `mode`, its matrix at
 * the positions `in` found by locate(), or its product with the k columns of `in`. */
void run(const Loop *shared, const double *restrict values, int mode, const void *restrict in,
         double *restrict out, int64_t k)
{
  const Loop loop = *shared;
  real c[CONSTANTS + 1], w[PACKED + 1] = {0}, x[SIDES * NODES * 3] = {0};
  for (int i = 0; i < CONSTANTS; ++i)
    c[i] = SPREAD(values[loop.constants[i]]);

  for (int64_t e = 0; e < loop.count; e += LANES) {
    /* Spare lanes at the end repeat the last entity, and their results are dropped. */
    const int used = loop.count - e < LANES ? loop.count - e : LANES;
    UNROLLED for (int lane = 0; lane < LANES; ++lane)
      gather(&loop, values, loop.cells + SIDES * (e + (lane < used ? lane : used - 1)), lane, x, w);
    real A[HEIGHT * WIDTH] = {0};
    kernel(A, w, c, x, loop.facets + SIDES * e, loop.permutations + SIDES * e);
    _Pragma("GCC unroll 1") for (int lane = 0; lane < used; ++lane)
      scatter(&loop, e + lane, (const double *)A + lane, mode, in, out, k);
  }
}

/* Finds each element entry in a CSR pattern with sorted rows. `number` gives a DoF's row and
 * column, or -1 to leave it out: such entries go to a spare slot past the end. */
void locate(const Loop *loop, const int32_t *number, const int32_t *indptr,
            const int32_t *indices, int32_t spare, int32_t *slots)
{
  for (int64_t e = 0; RANK == 2 && e < loop->count; ++e)
    for (int n = 0; n < ENTRIES; ++n) {
      const int32_t *cells = loop->cells + SIDES * e;
      const int32_t i = number[dof(&loop->rows, cells, ROWS, ROW_OF[n])];
      const int32_t j = number[dof(&loop->columns, cells, COLUMNS, COLUMN_OF[n])];
      int32_t slot = spare;
      if (i >= 0 && j >= 0) {
        slot = indptr[i];
        for (int32_t left = indptr[i + 1] - slot; left > 1; left -= left / 2)
          slot += indices[slot + left / 2] <= j ? left / 2 : 0;
      }
      slots[ENTRIES * e + n] = slot;
    }
}
