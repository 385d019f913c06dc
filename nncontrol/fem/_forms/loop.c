/* The assembly loop: gather, call the kernel, scatter.
 *
 * compile.py fills in the kernel from FFCx, and defines these sizes, so that the compiler can
 * unroll the gathers and inline the kernel:
 *   LANES              entities computed at once: a `real` holds one number for each
 *   RANK               1 for a linear form, 2 for a bilinear one
 *   SIDES              cells that one entity touches: 2 for an interior facet, else 1
 *   NODES, GDIM        geometry nodes of a cell, and coordinates of a node
 *   ROWS, COLUMNS      DoFs of the test and trial function on one cell (1 if there is none)
 *   FUNCTIONS, WIDTHS  how many functions the kernel reads, and their DoFs on one cell
 *   PACKED, CONSTANTS  lengths of the kernel's arrays of function and constant values
 *   ENTRIES, ROW_OF, COLUMN_OF   the entries of the element matrix that can be nonzero
 *   BY_ENTITY, ROWS_BY_ENTITY, COLUMNS_BY_ENTITY   whether each function, and the test and trial
 *                      function, has values of its own on each entity of the loop, and no DoF map
 *   SIGNED, ROWS_SIGNED, COLUMNS_SIGNED   whether some of their basis functions change sign in
 *                      some cells, as those of RT do on quadrilaterals, or have a Bloch phase
 *   LIMITS             whether the kernel calls apart(), capped() and ROUNDED()
 */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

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

/* A condition is 1, 0, or NaN if it compares a NaN. That NaN reaches whatever it chooses, unless
 * the other half of an "and" or an "or" settles the matter. */
#if LANES == 1
#define WHERE(test, yes, no) ((test) ? (yes) : (no))
#else
typedef int64_t mask __attribute__((vector_size(sizeof(real))));
#define WHERE(test, yes, no) ({ const mask m = (mask)(test); \
    (real)((m & (mask)SPREAD(yes)) | (~m & (mask)SPREAD(no))); })
#endif
#define OF_TWO(x, y, result) ({ const real p = SPREAD(x), q = SPREAD(y); result; })
#define LARGER(x, y) OF_TWO(x, y, WHERE((p > q) | (p != p), p, q))
#define SMALLER(x, y) OF_TWO(x, y, WHERE((p < q) | (p != p), p, q))
#define COMPARE(x, op, y) \
    OF_TWO(x, y, WHERE((p != p) | (q != q), (double)NAN, WHERE(p op q, 1., 0.)))
#define BOTH(x, y) OF_TWO(x, y, WHERE((p == 0) | (q == 0), 0., p * q))
#define EITHER(x, y) OF_TWO(x, y, WHERE((p == 1) | (q == 1), 1., p + q))
#define CHOOSE(c, x, y) OF_TWO(x, y, WHERE(SPREAD(c) == 1, p, WHERE(SPREAD(c) == 0, q, c)))

/* The places that roots.py finds. Where `small` is dwarfed by `large`, this sets `reached`, and
 * adds `error` times `large` to the value. */
typedef struct { double error; real reached; } Rounding;
#define ROUNDED(value, small, large, share) OF_TWO(small, large, ({ \
    const real here = WHERE(p * p < 1e-6 * q * q, 1., 0.); \
    rounding->reached += here; \
    SPREAD(value) + WHERE(here == 1, share * rounding->error * q, 0.); }))

/* compile.py points these to SciPy's. They take the order, the argument and a zero. */
typedef double Bessel(double, double, int);
Bessel *bessel_i, *bessel_j, *bessel_k, *bessel_y;

/* With near = 0 these return x. Otherwise they keep it away from zero and from infinity. */
enum { SITES = 16 };
static const double AT_ZERO[SITES];
static inline double apart(double x, double near) { return x == 0 ? near : x; }
static inline double capped(double x, double near)
{
  return near != 0 && fabs(x) > 0x1p150 ? copysign(1 / near, x) : x;
}

static inline void kernel(real *restrict A, const real *restrict w, const real *restrict c,
                          const real *restrict coordinate_dofs, const int *entity_local_index,
                          const uint8_t *quadrature_permutation, const double *near,
                          Rounding *restrict rounding)
{
KERNEL
}

/* The DoFs of cell c start at dofs[stride * c]. A Constant has stride 0. `signs` is alike. */
typedef struct { const int32_t *dofs; int64_t stride; const double *signs; } Map;

/* Mirrored by _Loop in assemble.py. */
typedef struct {
  int64_t count;
  const int32_t *cells;          /* (count, SIDES) */
  const int32_t *facets;         /* (count, SIDES): the facet's number within its cell */
  const uint8_t *permutations;   /* (count, SIDES) */
  const double *points;          /* NULL if they are in `values`, from `first_point` on */
  int64_t first_point;
  const int32_t *nodes;
  const int32_t *const *dofs;    /* each function's DoF map */
  const double *const *signs;    /* and its signs, if it is SIGNED */
  const int64_t *starts;         /* where each function starts in `values` */
  const int64_t *constants;      /* where each constant's entries are in `values` */
  Map rows, columns;
} Loop;

static inline int64_t dof(const Loop *loop, const Map *map, bool by_entity, int width, int64_t e,
                          int i)
{
  if (by_entity)
    return width * e + i % width;
  return SIDES == 1 ? map->dofs[map->stride * loop->cells[e] + i]
                    : map->dofs[map->stride * loop->cells[2 * e + i / width] + i % width];
}
#define ROW(i) dof(loop, &loop->rows, ROWS_BY_ENTITY, ROWS, e, i)
#define COLUMN(j) dof(loop, &loop->columns, COLUMNS_BY_ENTITY, COLUMNS, e, j)

enum { HEIGHT = SIDES * ROWS, WIDTH = RANK == 2 ? SIDES * COLUMNS : 1, SIZE = HEIGHT * WIDTH };
enum { ASSEMBLE, MULTIPLY, MULTIPLY_TRANSPOSED };

#define UNROLLED _Pragma("GCC unroll 4")

static inline void gather(const Loop *loop, const double *values, int64_t e, int lane,
                          real *x, real *w)
{
  const int32_t *cells = loop->cells + SIDES * e;
  for (int s = 0; s < SIDES; ++s)
    UNROLLED for (int i = 0; i < NODES; ++i)
      UNROLLED for (int d = 0; d < GDIM; ++d)
        LANE(x[3 * (NODES * s + i) + d], lane)
            = loop->points[GDIM * (int64_t)loop->nodes[NODES * (int64_t)cells[s] + i] + d];
  _Pragma("GCC unroll 8") for (int f = 0; f < FUNCTIONS; ++f)
    for (int s = 0; s < SIDES; ++s)
      UNROLLED for (int i = 0; i < WIDTHS[f]; ++i, ++w)
        LANE(*w, lane) = values[loop->starts[f] + (BY_ENTITY[f]
            ? WIDTHS[f] * e + i : loop->dofs[f][WIDTHS[f] * (int64_t)cells[s] + i])]
            * (SIGNED[f] ? loop->signs[f][WIDTHS[f] * (int64_t)cells[s] + i] : 1);
}

/* Takes one lane of an element tensor from the reference cell's basis to the space's. */
static inline void apply_signs(const Loop *loop, int64_t e, double *A)
{
  const int32_t *cells = loop->cells + SIDES * e;
  double columns[WIDTH];
  for (int j = 0; j < WIDTH; ++j)
    columns[j] = COLUMNS_SIGNED
        ? loop->columns.signs[COLUMNS * (int64_t)cells[j / COLUMNS] + j % COLUMNS] : 1;
  for (int i = 0; i < HEIGHT; ++i) {
    const double row
        = ROWS_SIGNED ? loop->rows.signs[ROWS * (int64_t)cells[i / ROWS] + i % ROWS] : 1;
    for (int j = 0; j < WIDTH; ++j)
      A[LANES * (WIDTH * i + j)] *= row * columns[j];
  }
}

static inline void scatter(const Loop *loop, int64_t e, const double *A, int mode, const void *in,
                           double *restrict out, int64_t k)
{
  const double *columns = in;
  if (RANK == 1) {
    UNROLLED for (int i = 0; i < HEIGHT; ++i)
      out[ROW(i)] += A[LANES * i];
  } else if (mode == ASSEMBLE) {
    const int32_t *slots = (const int32_t *)in + ENTRIES * e;
    _Pragma("GCC unroll 16") for (int n = 0; n < ENTRIES; ++n)
      out[slots[n]] += A[LANES * (WIDTH * ROW_OF[n] + COLUMN_OF[n])];
  } else if (mode == MULTIPLY_TRANSPOSED && k == 1) {
    /* The plain gradient, which deserves a loop of its own. */
    double weights[HEIGHT];
    UNROLLED for (int i = 0; i < HEIGHT; ++i)
      weights[i] = columns[ROW(i)];
    UNROLLED for (int j = 0; j < WIDTH; ++j) {
      double sum = 0;
      UNROLLED for (int i = 0; i < HEIGHT; ++i)
        sum += weights[i] * A[LANES * (WIDTH * i + j)];
      out[COLUMN(j)] += sum;
    }
  } else {
    _Pragma("GCC unroll 1") for (int n = 0; n < ENTRIES; ++n) {
      const int64_t i = ROW(ROW_OF[n]);
      const int64_t j = COLUMN(COLUMN_OF[n]);
      const double a = A[LANES * (WIDTH * ROW_OF[n] + COLUMN_OF[n])];
      const double *from = columns + k * (mode == MULTIPLY ? j : i);
      double *to = out + k * (mode == MULTIPLY ? i : j);
      _Pragma("omp simd") for (int64_t m = 0; m < k; ++m)
        to[m] += a * from[m];
    }
  }
}

/* Returns whether it reached a place where rounding matters. */
__attribute__((noinline)) static bool compute(real *A, const real *w, const real *c, const real *x,
    const Loop *loop, int64_t e, const double *near, double error)
{
  Rounding rounding = {error};
  memset(A, 0, SIZE * sizeof(real));
  kernel(A, w, c, x, loop->facets + SIDES * e, loop->permutations + SIDES * e, near, &rounding);
  bool reached = false;
  for (int lane = 0; lane < LANES; ++lane)
    reached |= LANE(rounding.reached, lane) != 0;
  return reached;
}

/* The lanes, as bits, in which some tens of rounding errors change the sixth digit of `plain`, to
 * give `other`. If `plain` is a limit, `other` may be as far from it as `close` is. */
static int noisy_lanes(const double *plain, const double *other, const double *close)
{
  int noisy = 0;
  for (int lane = 0; lane < LANES; ++lane) {
    double largest = 0;
    for (int n = lane; n < LANES * SIZE; n += LANES)
      largest = fmax(largest, isfinite(plain[n]) ? fabs(plain[n]) : 0);
    for (int n = lane; n < LANES * SIZE; n += LANES) {
      const double allowed = 1e-6 * largest + (plain[n] == 0 ? 2 * fabs(close[n]) : 0);
      noisy |= (isfinite(other[n]) && !(fabs(other[n] - plain[n]) <= allowed)) << lane;
    }
  }
  return noisy;
}

/* A derivative's formula can meet 0/0 or 0·∞ where the derivative is finite, as for a clipped
 * root or a sigmoid. Such entries are computed twice more, with roots and denominators that are
 * zero moved ever less far from it, each at a pace of its own. An entry that settles or dies away
 * gets that limit. Any other stays as it is. `A` has room for three element tensors.
 * Returns the lanes whose result is noise, for the reason that roots.py gives. */
static int compute_with_limits(real *A, const real *w, const real *c, const real *x,
                               const Loop *loop, int64_t e)
{
  bool reached = compute(A, w, c, x, loop, e, AT_ZERO, 0);
  double *plain = (double *)A, *far = plain + LANES * SIZE, *close = far + LANES * SIZE;
  int64_t failed = 0;
  _Pragma("omp simd reduction(|: failed)") for (int n = 0; n < LANES * SIZE; ++n)
    failed |= !(fabs(plain[n]) < HUGE_VAL);
  if (!failed)
    return reached && compute(A + SIZE, w, c, x, loop, e, AT_ZERO, 0x1p-48)
        ? noisy_lanes(plain, far, plain) : 0;

  double near[2][SITES];
  for (int i = 0; i < SITES; ++i)
    near[0][i] = 0x1p-150, near[1][i] = 0x1p-230 * (1 + i / 32.) * (1 + i / 32.);
  compute(A + SIZE, w, c, x, loop, e, near[0], 0);
  reached = compute(A + 2 * SIZE, w, c, x, loop, e, near[1], 0);
  for (int lane = 0; lane < LANES; ++lane) {
    double noise = 0;
    for (int n = lane; n < LANES * SIZE; n += LANES)
      if (fabs(far[n] - close[n]) < 1e-12 * fabs(close[n]))
        noise = fmax(noise, 1e-14 * fabs(close[n]));
    for (int n = lane; n < LANES * SIZE; n += LANES)
      if (isfinite(plain[n]) || !isfinite(far[n]) || !isfinite(close[n]))
        continue;
      else if (fabs(close[n]) < (far[n] == 0 ? near[1][0] : fmin(1e-3 * fabs(far[n]), 0x1p-40)))
        plain[n] = 0;
      else if (fabs(far[n] - close[n]) <= 1e-12 * fabs(close[n]) + noise)
        plain[n] = close[n];
  }
  return reached && compute(A + SIZE, w, c, x, loop, e, near[1], 0x1p-48)
      ? noisy_lanes(plain, far, close) : 0;
}

enum { NO_MEMORY = 1, NOISE = 2 };

/* A matrix of k entries takes nothing from a cell whose DoFs are all fixed. */
static bool is_used(int64_t e, int mode, const int32_t *slots, int64_t k)
{
  bool used = RANK == 1 || mode != ASSEMBLE;
  for (int n = 0; n < ENTRIES && !used; ++n)
    used = slots[ENTRIES * e + n] < k;
  return used;
}

/* Does the work of run() for the entities from `first` to `end`: in `listed`, if there is that. */
__attribute__((noinline)) static int run_some(const Loop *shared, const int32_t *listed,
    int64_t first, int64_t end, const double *restrict values, int mode, const void *restrict in,
    double *restrict out, int64_t k)
{
  Loop loop = *shared;
  if (!loop.points)
    loop.points = values + loop.first_point;
  real c[CONSTANTS + 1], w[PACKED + 1] = {0}, x[SIDES * NODES * 3] = {0};
  for (int i = 0; i < CONSTANTS; ++i)
    c[i] = SPREAD(values[loop.constants[i]]);
  /* A large element tensor would overflow the stack. */
  enum { ROOM = (LIMITS ? 3 : 1) * SIZE, LARGE = ROOM * sizeof(real) > 1 << 18 };
  char *heap = LARGE ? malloc((ROOM + 1) * sizeof(real)) : NULL;
  if (LARGE && !heap)
    return NO_MEMORY;

  int status = 0;
  for (int64_t n = first; n < end; n += LANES) {
    /* Spare lanes at the end repeat the last entity, and their results are dropped. */
    const int used = end - n < LANES ? end - n : LANES;
    int64_t entities[LANES];
    UNROLLED for (int lane = 0; lane < LANES; ++lane) {
      const int64_t at = n + (lane < used ? lane : used - 1);
      gather(&loop, values, entities[lane] = listed ? listed[at] : at, lane, x, w);
    }
    const int64_t e = entities[0];
    real stack[LARGE ? 1 : ROOM] = {0};
    real *A = LARGE ? (real *)(heap + -(uintptr_t)heap % sizeof(real)) : stack;
    if (LIMITS) {
      const int noisy = compute_with_limits(A, w, c, x, &loop, e);
      for (int lane = 0; noisy && lane < used; ++lane)
        status |= noisy >> lane & 1 && is_used(entities[lane], mode, in, k) ? NOISE : 0;
    } else if (LARGE)
      compute(A, w, c, x, &loop, e, AT_ZERO, 0);
    else
      kernel(A, w, c, x, loop.facets + SIDES * e, loop.permutations + SIDES * e, AT_ZERO, NULL);
    for (int lane = 0; (ROWS_SIGNED || COLUMNS_SIGNED) && lane < used; ++lane)
      apply_signs(&loop, entities[lane], (double *)A + lane);
    _Pragma("GCC unroll 1") for (int lane = 0; lane < used; ++lane)
      scatter(&loop, entities[lane], (const double *)A + lane, mode, in, out, k);
  }
  free(heap);
  return status;
}

/* Mirrored by Pieces in pieces.py. */
typedef struct { const Graph *graph; const int64_t (*bounds)[2]; const int32_t *listed; } Pieces;

typedef struct {
  const Loop *loop;
  const Pieces *pieces;
  const double *values;
  const void *in;
  double *out;
  int64_t k, apart;
  int mode;
  _Atomic int status;
} Run;

static void run_piece(void *data, int64_t piece)
{
  Run *r = data;
  const int64_t *bounds = r->pieces->bounds[piece];
  r->status |= run_some(r->loop, r->pieces->listed, bounds[0], bounds[1], r->values, r->mode,
                        r->in, r->out + piece * r->apart, r->k);
}

/* Adds to `out`. A linear form adds its vector. A bilinear form adds, by `mode`, its matrix at
 * the positions `in` found by locate(), of which k count, or its product with the k columns of `in`.
 * Returns 0, or the flags NO_MEMORY and NOISE. */
int run(const Loop *loop, const double *values, int mode, const void *in, double *out, int64_t k)
{
  return run_some(loop, NULL, 0, loop->count, values, mode, in, out, k);
}

/* The same on several threads. Each piece's `out` is `apart` from the last one's. */
int run_pieces(const Loop *loop, const double *values, int mode, const void *in, double *out,
               int64_t k, const Pieces *pieces, int64_t apart, int threads)
{
  Run r = {loop, pieces, values, in, out, k, apart, mode};
  traverse(threads, run_piece, &r, pieces->graph, 0);
  return r.status;
}

/* Finds each element entry in a CSR pattern with sorted rows. `rows` and `columns` give a DoF's
 * place, or -1 to leave it out: such entries go to one of 512 spare slots past the end, so that
 * threads seldom write to the same. */
void locate(const Loop *loop, const int32_t *rows, const int32_t *columns, const int32_t *indptr,
            const int32_t *indices, int32_t spare, int32_t *slots)
{
  for (int64_t e = 0; RANK == 2 && e < loop->count; ++e)
    for (int n = 0; n < ENTRIES; ++n) {
      const int32_t i = rows[ROW(ROW_OF[n])];
      const int32_t j = columns[COLUMN(COLUMN_OF[n])];
      int32_t slot = spare + e / 64 % 64 * 8;
      if (i >= 0 && j >= 0) {
        slot = indptr[i];
        for (int32_t left = indptr[i + 1] - slot; left > 1; left -= left / 2)
          slot += indices[slot + left / 2] <= j ? left / 2 : 0;
      }
      slots[ENTRIES * e + n] = slot;
    }
}
