/* The parts of multigrid and of conjugate gradients, which _cycle.py puts together.
 *
 * The smoother is Gauss-Seidel. A level's rows are in pieces, and those that touch take turns, so
 * that a sweep on many threads is exactly the sweep on one. A = L + U + D is stored as these three
 * parts, one below the other, so that half a sweep reads only half the memory.
 */

#include <stdlib.h>

/* The sum of one or more parts of n rows each, in CSR. */
typedef struct { int64_t n, parts; const int32_t *starts, *columns; double *values; } Matrix;

/* Mirrored by _Level in _cycle.py. Its vectors are at `at` in the work array: b, x, and r. */
typedef struct {
  int64_t n, at;
  const Graph *pieces;
  const int32_t *cuts;
  const double *inverse; /* Of D. */
  Matrix A, restriction, interpolation; /* To and from the next level. */
} Level;

/* The work array starts with the solution, the direction, its image, and a sum for each piece. */
typedef struct {
  const Level *level;
  double *work, factor;
} Work;

/* A row times x. The processor fetches ahead only if rows and entries run the same `way`, ±1. */
static inline double dot(const Matrix *M, int64_t row, const double *x, int way)
{
  const double *values = M->values + (way > 0 ? M->starts[row] : M->starts[row + 1] - 1);
  const int32_t *columns = M->columns + (values - M->values);
  int64_t left = M->starts[row + 1] - M->starts[row];
  double even = 0, odd = 0;
  for (; left > 1; left -= 2, values += 2 * way, columns += 2 * way)
    even += values[0] * x[columns[0]], odd += values[way] * x[columns[way]];
  return left ? odd + even + values[0] * x[columns[0]] : odd + even;
}

#define LOWER(i, x, way) dot(&l.A, i, x, way)
#define UPPER(i, x, way) dot(&l.A, l.n + i, x, way)
/* What each task begins with: its level, its rows, and the level's vectors. */
#define PIECE                                                                                      \
  const Work *w = data;                                                                            \
  const Level l = *w->level;                                                                       \
  const int64_t first = l.cuts[piece], end = l.cuts[piece + 1];                                    \
  const double *D = l.A.values + l.A.starts[2 * l.n], *inverse = l.inverse;                        \
  double *b = w->work + l.at, *x = b + l.n, *r = x + l.n;                                          \
  double *solution = w->work, *direction = solution + l.n, *image = direction + l.n;               \
  double *sums = image + l.n

/* From x = 0, so U plays no part. On the finest level, b is first moved on by a step. */
static void sweep_forward(void *data, int64_t piece)
{
  PIECE;
  const double step = w->factor;
  if (step)
    _Pragma("omp simd") for (int64_t i = first; i < end; ++i)
      solution[i] += step * direction[i], b[i] -= step * image[i];
  for (int64_t i = first; i < end; ++i)
    x[i] = (b[i] - LOWER(i, x, 1)) * inverse[i];
}

/* After that sweep, (L + D) x = b. */
static void find_residual(void *data, int64_t piece)
{
  PIECE;
  for (int64_t i = first; i < end; ++i)
    r[i] = -UPPER(i, x, 1);
}

/* For a piece of the coarser level. */
static void restrict_residual(void *data, int64_t piece)
{
  PIECE;
  const Level finer = w->level[-1];
  for (int64_t i = first; i < end; ++i)
    b[i] = dot(&finer.restriction, i, w->work + finer.at + 2 * finer.n, 1);
}

static void interpolate(void *data, int64_t piece)
{
  PIECE;
  const double *correction = w->work + w->level[1].at + w->level[1].n;
  for (int64_t i = first; i < end; ++i)
    x[i] += dot(&l.interpolation, i, correction, 1);
}

static void sweep_backward(void *data, int64_t piece)
{
  PIECE;
  double sum = 0;
  for (int64_t i = end - 1; i >= first; --i)
    sum += b[i] * (x[i] = (b[i] - LOWER(i, x, -1) - UPPER(i, x, -1)) * inverse[i]);
  if (w->factor)
    sums[piece] = sum;
}

static void deduct_rows(void *data, int64_t piece)
{
  PIECE;
  for (int64_t i = first; i < end; ++i)
    b[i] -= LOWER(i, x, 1) + UPPER(i, x, 1) + D[i] * x[i];
}

static void turn(void *data, int64_t piece)
{
  PIECE;
  const double kept = w->factor;
  _Pragma("omp simd") for (int64_t i = first; i < end; ++i)
    direction[i] = x[i] + kept * direction[i];
}

static void find_image(void *data, int64_t piece)
{
  PIECE;
  double sum = 0;
  for (int64_t i = first; i < end; ++i) {
    image[i] = LOWER(i, direction, 1) + UPPER(i, direction, 1) + D[i] * direction[i];
    sum += direction[i] * image[i];
  }
  sums[piece] = sum;
}

static double total(const Level *finest, const double *work)
{
  double sum = 0;
  for (int64_t piece = 0; piece < finest->pieces->count; ++piece)
    sum += work[3 * finest->n + piece];
  return sum;
}

/* Smooths, and hands the residual to the next level. The finest first steps along the direction. */
void descend(const Level *level, int threads, double *work, double step)
{
  Work w = {level, work, step};
  traverse(threads, sweep_forward, &w, level->pieces, 0);
  spread(threads, find_residual, &w, level->pieces->count);
  ++w.level;
  spread(threads, restrict_residual, &w, w.level->pieces->count);
}

/* Adds the next level's correction, and smooths. The finest returns the product of x and b. */
double ascend(const Level *level, int threads, double *work, int finest)
{
  Work w = {level, work, finest};
  spread(threads, interpolate, &w, level->pieces->count);
  traverse(threads, sweep_backward, &w, level->pieces, 1);
  return finest ? total(level, work) : 0;
}

/* b ← b − A x */
void deduct(const Level *level, int threads, double *work)
{
  spread(threads, deduct_rows, &(Work){level, work}, level->pieces->count);
}

/* The new direction is the correction and `kept` times the old one. Returns its curvature. */
double redirect(const Level *levels, int threads, double *work, double kept)
{
  Work w = {levels, work, kept};
  spread(threads, turn, &w, levels->pieces->count);
  spread(threads, find_image, &w, levels->pieces->count);
  return total(levels, work);
}

typedef struct {
  const Matrix *left, *right, *out;
  int64_t columns, pieces;
  _Atomic int failed;
} Product;

#define EACH_ENTRY(e, M, i)                                                                        \
  for (int64_t own = i; own < M.parts * M.n; own += M.n)                                           \
    for (int64_t e = M.starts[own]; e < M.starts[own + 1]; ++e)

static void multiply_rows(void *data, int64_t piece)
{
  Product *p = data;
  const Matrix left = *p->left, right = *p->right, out = *p->out;
  double *row = malloc(p->columns * sizeof(double));
  if (!row)
    p->failed = 1;
  const int64_t last = out.n * (piece + 1) / p->pieces;
  for (int64_t i = out.n * piece / p->pieces; row && i < last; ++i) {
    EACH_ENTRY(e, out, i) row[out.columns[e]] = 0;
    EACH_ENTRY(e, left, i) {
      const double a = left.values[e];
      const int32_t *starts = right.starts + left.columns[e];
      for (int64_t f = starts[0]; f < starts[1]; ++f)
        row[right.columns[f]] += a * right.values[f];
    }
    EACH_ENTRY(e, out, i) out.values[e] = row[out.columns[e]];
  }
  free(row);
}

/* Fills in the values of a product whose pattern is known. `right` has one part.
 * Returns 1 if it is out of memory. */
int multiply(int threads, const Matrix *left, const Matrix *right, const Matrix *out,
             int64_t columns)
{
  Product p = {left, right, out, columns, threads > 1 ? 8 * threads : 1};
  spread(threads, multiply_rows, &p, p.pieces);
  return p.failed;
}
