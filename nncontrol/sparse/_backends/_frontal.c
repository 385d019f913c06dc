/* The multifrontal method with pivots fixed beforehand: A = L D Mᵀ, where L and M are lower
 * triangular with a unit diagonal. _fronts.py makes the plan.
 *
 * A front is a dense matrix over a few pivots and the later unknowns that they touch. Side 0 holds
 * its lower triangle, and becomes L. Side 1 holds that of its transpose, and becomes M. A symmetric
 * matrix has only side 0, and M = L.
 *
 * A triangle is stored as 4 × 4 tiles, one column of tiles after another. The columns of the pivots
 * are the front's panel, and stay as the factor. The rest is its update, which its parent adds up.
 */

#include <stdint.h>
#include <string.h>

/* Without registers for four doubles, this code is slower than the libraries. */
#ifdef __AVX2__
const int fast = 1;
#else
const int fast = 0;
#endif

#ifdef __clang__ /* It unrolls better when left alone. */
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 4")
#endif
/* For a function that needs its first argument as a constant, to keep its tiles in registers. */
#define INLINED static inline __attribute__((always_inline))

/* An update is made in bands of this many rows of tiles, whose part of the panel stays cached. */
enum { BAND = 96 };

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef Four Tile[4]; /* By columns. */

/* Each list of a front ends where the next front's starts. */
typedef struct {
  int64_t first, pivots;  /* The first pivot's place, and their number before padding. */
  int64_t width, height;  /* Of the panel, in tiles. */
  int64_t panel, update;  /* Where these are, in tiles from the start of the factor and the stack. */
  int64_t rows, entries;  /* Where its lists start. */
  int64_t child, sibling; /* Or -1. */
} Front;

/* Mirrored by _Plan in _fronts.py. */
typedef struct {
  int64_t n, places, count, sides;
  int64_t factor, stack; /* Tiles on one side. */
  const Front *fronts;
  const int32_t *rows, *rows_in_parent; /* For each row of an update: its place, and its row there. */
  const int32_t *sources, *slots;       /* For each entry of A: its index, and 2 · offset + side. */
  const int32_t *place_of_row, *place_of_column;
} Plan;

/* In a triangle of this height, tile (i, j) is number column(height, j) + i. */
static inline int64_t column(int64_t height, int64_t j) { return j * height - j * (j + 1) / 2; }

/* Column j of a front, as a pointer that is indexed by the row. */
static inline Tile *locate(const Front *f, Tile *factor, Tile *stack, int64_t j)
{
  return j < f->width ? factor + f->panel + column(f->height, j)
                      : stack + f->update + column(f->height - f->width, j - f->width) - f->width;
}

static void add_update(const Plan *plan, const Front *f, const Front *child, Tile *factor,
                       Tile *stack)
{
  const int64_t size = child[1].rows - child->rows, height = child->height - child->width;
  const int32_t *rows = plan->rows_in_parent + child->rows;
  int32_t to_row[size], from_row[size];
  for (int i = 0; i < size; ++i)
    to_row[i] = rows[i] / 4 * 16 + rows[i] % 4, from_row[i] = i / 4 * 16 + i % 4;
  for (int64_t j = 0; j < size; ++j) {
    double *restrict to = (double *)(*locate(f, factor, stack, rows[j] / 4) + rows[j] % 4);
    const double *from = (double *)(stack[child->update + column(height, j / 4)] + j % 4);
    UNROLLED for (int64_t i = j; i < size; ++i)
      to[to_row[i]] += from[from_row[i]];
  }
}

/* Subtracts from `count` tiles the product of the panel's row i, `depth` tiles of it, with `by`. */
INLINED void subtract(int count, Tile *restrict target, const Tile *panel, int64_t height,
                      int64_t i, int64_t depth, const double *by)
{
  Tile sum[3];
  UNROLLED for (int t = 0; t < count; ++t)
    UNROLLED for (int c = 0; c < 4; ++c) sum[t][c] = target[i + t][c];
  panel += i;
  for (int64_t p = 0; p < depth; panel += height - ++p)
    UNROLLED for (int k = 0; k < 4; ++k, by += 4) {
      /* Without volatile, GCC loads these again for each use. */
      Four a[3];
      UNROLLED for (int t = 0; t < count; ++t) a[t] = *(const volatile Four *)&panel[t][k];
      UNROLLED for (int c = 0; c < 4; ++c)
        UNROLLED for (int t = 0; t < count; ++t) sum[t][c] -= a[t] * by[c];
    }
  UNROLLED for (int t = 0; t < count; ++t)
    UNROLLED for (int c = 0; c < 4; ++c) target[i + t][c] = sum[t][c];
}

/* Applies the earlier pivots to the tiles of column j from i to `end`. `other` is the other side's
 * panel. */
static void catch_up(const Front *f, int64_t j, int64_t i, int64_t end, Tile *target,
                     const Tile *panel, const Tile *other, const double *pivots)
{
  const int64_t height = f->height, depth = j < f->width ? j : f->width;
  Tile by[depth];
  for (int64_t p = 0; p < depth; ++p)
    UNROLLED for (int k = 0; k < 4; ++k)
      by[p][k] = other[column(height, p) + j][k] * pivots[4 * p + k];
  for (; i + 3 <= end; i += 3)
    subtract(3, target, panel, height, i, depth, (double *)by);
  if (i + 2 == end)
    subtract(2, target, panel, height, i, depth, (double *)by);
  else if (i + 1 == end)
    subtract(1, target, panel, height, i, depth, (double *)by);
}

/* Takes four pivots from the first of `count` tiles on each side, and divides all by them. */
INLINED void eliminate(int sides, Tile *const tiles[2], int64_t count, double *pivots)
{
  double inverse[4], multiplier[2][4][4];
  Tile top[2];
  UNROLLED for (int s = 0; s < sides; ++s)
    UNROLLED for (int k = 0; k < 4; ++k) top[s][k] = tiles[s][0][k];
  UNROLLED for (int k = 0; k < 4; ++k) {
    inverse[k] = 1 / (pivots[k] = top[0][k][k]);
    UNROLLED for (int s = 0; s < sides; ++s)
      UNROLLED for (int c = k + 1; c < 4; ++c)
        top[s][c] -= top[s][k] * (multiplier[s][k][c] = top[sides - 1 - s][k][c] * inverse[k]);
  }
  UNROLLED for (int s = 0; s < sides; ++s)
    for (Tile *tile = tiles[s]; tile < tiles[s] + count; ++tile) {
      Tile t;
      UNROLLED for (int c = 0; c < 4; ++c) {
        t[c] = (*tile)[c];
        UNROLLED for (int k = 0; k < c; ++k) t[c] -= t[k] * multiplier[s][k][c];
        (*tile)[c] = t[c] * inverse[c];
      }
    }
}

/* Fills `out` with the sides and then D. Returns the least ratio of a pivot to its entry in A,
 * which is positive if a symmetric A with a positive diagonal is definite. */
double factorize(const Plan *plan, const double *values, Tile *out, Tile *work)
{
  const int sides = plan->sides;
  Tile *const factor[2] = {out, out + plan->factor}, *const stack[2] = {work, work + plan->stack};
  double least = 1;
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; ++f) {
    const int64_t rest = f->height - f->width;
    Tile *const panel[2] = {factor[0] + f->panel, factor[sides - 1] + f->panel};
    double *pivots = (double *)(out + sides * plan->factor) + f->first, given[4 * f->width];
    for (int s = 0; s < sides; ++s) {
      memset(panel[s], 0, (f[1].panel - f->panel) * sizeof(Tile));
      memset(stack[s] + f->update, 0, rest * (rest + 1) / 2 * sizeof(Tile));
    }
    for (int64_t e = f->entries; e < f[1].entries; ++e)
      ((double *)panel[plan->slots[e] & 1])[plan->slots[e] >> 1] = values[plan->sources[e]];
    for (int64_t k = 0; k < 4 * f->width; ++k) {
      double *entry = (double *)panel[0][column(f->height, k / 4) + k / 4] + k % 4 * 5;
      given[k] = k < f->pivots ? *entry : (*entry = 1);
    }
    for (int64_t child = f->child; child >= 0; child = plan->fronts[child].sibling)
      for (int s = 0; s < sides; ++s)
        add_update(plan, f, plan->fronts + child, factor[s], stack[s]);

    for (int64_t j = 0; j < f->width; ++j) {
      const int64_t at = column(f->height, j);
      for (int s = 0; j && s < sides; ++s)
        catch_up(f, j, j, f->height, panel[s] + at, panel[s], panel[1 - s], pivots);
      Tile *const tiles[2] = {panel[0] + at + j, panel[1] + at + j};
      if (sides == 1)
        eliminate(1, tiles, f->height - j, pivots + 4 * j);
      else
        eliminate(2, tiles, f->height - j, pivots + 4 * j);
    }
    for (int s = 0; s < sides; ++s)
      for (int64_t i = f->width; i < f->height; i += BAND) {
        const int64_t end = i + BAND < f->height ? i + BAND : f->height;
        for (int64_t j = f->width; j < end; ++j)
          catch_up(f, j, i < j ? j : i, end, locate(f, factor[s], stack[s], j), panel[s],
                   panel[1 - s], pivots);
      }
    for (int64_t k = 0; k < f->pivots; ++k)
      if (least > 0 && !(pivots[k] / given[k] >= least))
        least = pivots[k] / given[k];
  }
  return least;
}

/* One front's part of x ← D⁻¹ L⁻¹ x. */
static inline void forward(const Plan *plan, const Front *f, const Tile *tile, const double *pivots,
                           double *x)
{
  Four t[f->height], *own = (Four *)(x + f->first);
  for (int64_t i = 0; i < f->height; ++i)
    t[i] = i < f->width ? own[i] : (Four){0};
  for (int64_t j = 0; j < f->width; ++j) {
    const Four *L = *tile++;
    const double a = t[j][0], b = t[j][1] - L[0][1] * a, c = t[j][2] - L[0][2] * a - L[1][2] * b,
                 d = t[j][3] - L[0][3] * a - L[1][3] * b - L[2][3] * c;
    own[j] = (Four){a, b, c, d} / ((const Four *)(pivots + f->first))[j];
    for (int64_t i = j + 1; i < f->height; ++i, ++tile)
      t[i] -= (*tile)[0] * a + (*tile)[1] * b + (*tile)[2] * c + (*tile)[3] * d;
  }
  const double *rest = (double *)(t + f->width);
  for (int64_t i = f->rows; i < f[1].rows; ++i)
    x[plan->rows[i]] += *rest++;
}

/* One front's part of x ← M⁻ᵀ x. `tile` is the end of its panel. */
static inline void backward(const Plan *plan, const Front *f, const Tile *tile, double *x)
{
  Four t[f->height], *own = (Four *)(x + f->first);
  t[f->height - 1] = (Four){0};
  double *rest = (double *)(t + f->width);
  for (int64_t i = f->rows; i < f[1].rows; ++i)
    *rest++ = x[plan->rows[i]];
  for (int64_t j = f->width - 1; j >= 0; --j) {
    Tile sum = {0};
    for (int64_t i = f->height - 1; i > j; --i) {
      --tile;
      UNROLLED for (int k = 0; k < 4; ++k) sum[k] += (*tile)[k] * t[i];
    }
    const Four *M = *--tile;
    double r[4];
    UNROLLED for (int k = 0; k < 4; ++k)
      r[k] = own[j][k] - ((sum[k][0] + sum[k][2]) + (sum[k][1] + sum[k][3]));
    const double d = r[3], c = r[2] - M[2][3] * d, b = r[1] - M[1][3] * d - M[1][2] * c,
                 a = r[0] - M[0][3] * d - M[0][2] * c - M[0][1] * b;
    own[j] = t[j] = (Four){a, b, c, d};
  }
}

/* Solves for k right-hand sides, which lie `stride` apart by rows in both `b` and `out`. They share
 * each panel while it is in the cache. `x` is zero, and has room for k · places numbers. */
void solve(const Plan *plan, const Tile *factors, int transpose, const double *b, double *out,
           int64_t k, int64_t stride, double *x)
{
  const Tile *L = factors, *M = factors + (plan->sides - 1) * plan->factor;
  const double *pivots = (const double *)(M + plan->factor);
  const int32_t *in = transpose ? plan->place_of_column : plan->place_of_row;
  const int32_t *result = transpose ? plan->place_of_row : plan->place_of_column;
  for (int64_t i = 0; i < plan->n; ++i)
    for (int64_t c = 0; c < k; ++c)
      x[c * plan->places + in[i]] = b[i * stride + c];
  for (const Front *f = plan->fronts; f < plan->fronts + plan->count; ++f)
    for (int64_t c = 0; c < k; ++c)
      forward(plan, f, (transpose ? M : L) + f->panel, pivots, x + c * plan->places);
  for (const Front *f = plan->fronts + plan->count; f-- > plan->fronts;)
    for (int64_t c = 0; c < k; ++c)
      backward(plan, f, (transpose ? L : M) + f[1].panel, x + c * plan->places);
  for (int64_t i = 0; i < plan->n; ++i)
    for (int64_t c = 0; c < k; ++c)
      out[i * stride + c] = x[c * plan->places + result[i]];
}
