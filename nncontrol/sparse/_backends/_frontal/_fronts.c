/* The multifrontal method with pivots fixed beforehand: A = L D Mᵀ, where L and M are lower
 * triangular with a unit diagonal. _fronts.py makes the plan.
 *
 * A front is a dense matrix over a few pivots and the later unknowns that they touch. Side 0 holds
 * its lower triangle, and becomes L. Side 1 holds that of its transpose, and becomes M. A symmetric
 * matrix has only side 0, and M = L.
 *
 * A triangle is stored as 4 × 4 tiles, one column of tiles after another. The columns of the pivots
 * are the front's panel, and stay as the factor. The rest is its update, which its parent adds up.
 *
 * A task is either a run of small subtrees or one front above them. Towards the root there are too
 * few tasks for the threads, but the fronts are large, and each is cut into pieces for all to share.
 */

#include <math.h>
#include <string.h>

/* Without registers for four doubles, this code is slower than the libraries. */
#ifdef __AVX2__
int is_fast(void) { return 1; }
#else
int is_fast(void) { return 0; }
#endif

#ifdef __clang__ /* It unrolls better when left alone. */
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 4")
#endif
/* For a function that needs its first argument as a constant, to keep its tiles in registers. */
#define INLINED static inline __attribute__((always_inline))

/* In tiles. The pivots are taken a BLOCK at a time, and applied to pieces of a BAND of rows and a
 * STRIP of columns, whose part of the panel stays cached. Fronts from a height of LARGE are shared. */
enum { BLOCK = 32, BAND = 48, STRIP = 16, LARGE = 64 };

#define DOUBLES(count) __attribute__((vector_size(8 * (count)), aligned(8), may_alias))

/* All this is compiled a second time for COMPLEX numbers, which are pairs of doubles: zig has no
 * runtime for C's own. Sums need no change. TIMES multiplies a number or a Four by a number, EACH
 * and OVER take two Fours entry by entry, and a Register is as much of a Four as fits into one. */
#ifndef COMPLEX
typedef double number, Four DOUBLES(4), Register DOUBLES(4);
#define AT(four, k) (four)[k]
#define FOUR(a, b, c, d) (Four){a, b, c, d}
#define TIMES(a, b) (a) * (b)
#define EACH(a, b) (a) * (b)
#define OVER(a, b) (a) / (b)
#define INVERSE(a) 1 / (a)
#define SIZE(a) fabs(a)
#define RATIO(a, b) (a) / (b)
#define TURN(a) (a)
#else
typedef double number DOUBLES(2), Four DOUBLES(8);
#ifdef __AVX512F__
typedef Four Register;
#define PICK(r, i, j) \
  (Register){r[i], r[j], r[i + 2], r[j + 2], r[i + 4], r[j + 4], r[i + 6], r[j + 6]}
#else /* GCC would keep a whole Four in memory. */
typedef double Register DOUBLES(4);
#define PICK(r, i, j) (Register){r[i], r[j], r[i + 2], r[j + 2]}
#endif
#define AT(four, k) ((number *)&(four))[k]
#define FOUR(a, b, c, d) (Four){a[0], a[1], b[0], b[1], c[0], c[1], d[0], d[1]}
#define TIMES(a, b) _Generic(a, number: product, default: scaled)(a, b)
#define SIZE(a) (fabs((a)[0]) + fabs((a)[1]))
/* The smaller over the larger: with indefinite matrices, a pivot that has grown is as bad a sign. */
#define RATIO(a, b) (SIZE(a) < SIZE(b) ? SIZE(a) / SIZE(b) : SIZE(b) / SIZE(a))
#define TURN(a) (PICK(a, 1, 0) * PICK(((Four){-1, 1, -1, 1, -1, 1, -1, 1}), 0, 1)) /* Times i. */
#define BY_REGISTERS(x, four) \
  UNROLLED for (Register *x = (Register *)&four; x < (Register *)(&four + 1); ++x)
INLINED number product(number a, number b) { return a * b[0] + (number){-a[1], a[0]} * b[1]; }
INLINED Four scaled(Four a, number b)
{
  BY_REGISTERS(x, a) *x = *x * b[0] + TURN((*x)) * b[1];
  return a;
}
INLINED Four EACH(Four a, Four b)
{
  const Register *y = (Register *)&b;
  BY_REGISTERS(x, a) *x = *x * PICK((*y), 0, 0) + TURN((*x)) * PICK((*y), 1, 1), ++y;
  return a;
}
INLINED number INVERSE(number a)
{
  const number unit = a / SIZE(a); /* The squares of a's own parts could overflow. */
  return (number){unit[0], -unit[1]} / (unit[0] * a[0] + unit[1] * a[1]);
}
INLINED Four OVER(Four a, Four b)
{
  UNROLLED for (int k = 0; k < 4; ++k) AT(b, k) = INVERSE(AT(b, k));
  return EACH(a, b);
}
#endif
enum { PARTS = sizeof(number) / sizeof(double), REGISTERS = sizeof(Four) / sizeof(Register) };
typedef Four Tile[4]; /* By columns. */

/* Each list of a front ends where the next front's starts. */
typedef struct {
  int64_t first, pivots;  /* The first pivot's place, and their number before padding. */
  int64_t width, height;  /* Of the panel, in tiles. */
  int64_t panel, update;  /* Where these are, in tiles from the start of the factor and the stack. */
  int64_t vector;         /* Where its part of a right-hand side is, in Fours. */
  int64_t rows, entries;  /* Where its lists start. */
  int64_t child, sibling; /* Or -1. */
} Front;

/* Mirrored by _Plan in _fronts.py. */
typedef struct {
  int64_t places, sides;
  int64_t factor, stack, vectors; /* Tiles on one side, and Fours for one right-hand side. */
  const Graph *tasks;
  const Front *fronts;
  const int64_t *slots;                 /* For each entry of A: 2 · offset + side, */
  const int32_t *sources;               /* and its index. */
  const int32_t *rows, *rows_in_parent; /* For each row of an update: its place, and its row there. */
  const int32_t *place_at, *row_at, *column_at; /* For each rank: its place, and where it is in A. */
  const int32_t *task_fronts, *task_ranks;      /* Each task's first. */
} Plan;

static inline int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t max(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int64_t parts(int64_t size, int64_t each) { return (size + each - 1) / each; }

/* In a triangle of this height, tile (i, j) is number column(height, j) + i. */
static inline int64_t column(int64_t height, int64_t j) { return j * height - (j * (j + 1) >> 1); }
