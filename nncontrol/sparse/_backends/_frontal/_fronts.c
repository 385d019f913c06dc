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

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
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
