/* The factorisation. _fronts.c explains the terms. */

/* Column j of a front, as a pointer that is indexed by the row. */
static inline Tile *locate(const Front *f, Tile *factor, Tile *stack, int64_t j)
{
  return j < f->width ? factor + f->panel + column(f->height, j)
                      : stack + f->update + column(f->height - f->width, j - f->width) - f->width;
}

/* Where a row's numbers start in a column of tiles. */
static inline uint64_t offset(uint64_t row) { return row / 4 * 16 + row % 4; }

/* Adds the columns of tiles from j to `end` of the child's update. */
static void add_update(const Plan *plan, const Front *f, const Front *child, int64_t j, int64_t end,
                       Tile *factor, Tile *stack)
{
  const uint64_t size = child[1].rows - child->rows, height = child->height - child->width;
  const uint32_t *rows = (const uint32_t *)plan->rows_in_parent + child->rows;
  for (; j < min(end, height); ++j) {
    const number *from = (number *)(stack + child->update + column(height, j));
    number *to[4];
    UNROLLED for (uint64_t c = 0; c < 4; ++c) {
      const uint32_t own = rows[min(4 * j + c, size - 1)];
      to[c] = (number *)(*locate(f, factor, stack, own / 4) + own % 4);
    }
    UNROLLED for (uint64_t r = 0; r < 4; ++r)
      UNROLLED for (uint64_t c = 0; c <= r && 4 * j + r < size; ++c)
        to[c][offset(rows[4 * j + r])] += from[16 * j + 4 * c + r];
    for (uint64_t i = 4 * j + 4; i < size; ++i) {
      const uint64_t row = offset(rows[i]);
      UNROLLED for (int c = 0; c < 4; ++c) to[c][row] += from[offset(i) + 4 * c];
    }
  }
}

/* Subtracts from `count` tiles the product of the panel's row i, `depth` tiles of it, with `by`. */
INLINED void subtract(int count, Tile *restrict target, const Tile *panel, int64_t height,
                      int64_t i, int64_t depth, const double *by)
{
  for (int h = 0; h < REGISTERS; ++h) {
    Register sum[3][4];
    UNROLLED for (int t = 0; t < count; ++t)
      UNROLLED for (int c = 0; c < 4; ++c) sum[t][c] = ((Register *)&target[i + t][c])[h];
    const Tile *row = panel + i;
    const double *next = by;
    for (int64_t p = 0; p < depth; row += height - ++p)
      UNROLLED for (int k = 0; k < 4; ++k, next += 4 * PARTS) {
        /* Without volatile, GCC loads these again for each use. */
        Register a[3];
        UNROLLED for (int t = 0; t < count; ++t) a[t] = ((const volatile Register *)&row[t][k])[h];
        UNROLLED for (int part = 0; part < PARTS; ++part) {
          UNROLLED for (int c = 0; c < 4; ++c)
            UNROLLED for (int t = 0; t < count; ++t) sum[t][c] -= a[t] * next[PARTS * c + part];
          UNROLLED for (int t = 0; t < count; ++t) a[t] = TURN(a[t]);
        }
      }
    UNROLLED for (int t = 0; t < count; ++t)
      UNROLLED for (int c = 0; c < 4; ++c) ((Register *)&target[i + t][c])[h] = sum[t][c];
  }
}

/* A factorisation, and where one of its tasks has got to. */
typedef struct {
  const Plan *plan;
  int threads;
  const number *values;
  Tile *factor[2], *stack[2];
  number *pivots;
  double *least;
  const Front *f, *child;
  int64_t from, to; /* The block of pivots, in columns of tiles. */
} Work;

/* Applies the block's pivots before column j to that column's tiles from i to `end`, on side s. */
INLINED void catch_up(const Work *w, int s, int64_t j, int64_t i, int64_t end)
{
  const Front *f = w->f;
  const int64_t height = f->height - w->from, depth = min(j, w->to) - w->from;
  /* The rest of a triangle is a triangle, in which the block comes first. */
  const int64_t corner = f->panel + column(f->height, w->from) + w->from;
  const Tile *panel = w->factor[s] + corner, *other = w->factor[w->plan->sides - 1 - s] + corner;
  const number *pivots = w->pivots + f->first + 4 * w->from;
  Tile *target = locate(f, w->factor[s], w->stack[s], j) + w->from, by[BLOCK];
  j -= w->from, i -= w->from, end -= w->from;
  for (int64_t p = 0; p < depth; ++p)
    UNROLLED for (int k = 0; k < 4; ++k)
      by[p][k] = TIMES(other[column(height, p) + j][k], pivots[4 * p + k]);
  for (; i + 3 <= end; i += 3)
    subtract(3, target, panel, height, i, depth, (double *)by);
  if (i + 2 == end)
    subtract(2, target, panel, height, i, depth, (double *)by);
  else if (i + 1 == end)
    subtract(1, target, panel, height, i, depth, (double *)by);
}

/* Divides the tiles from i to `end` of each side's column j by its four pivots. If i is j, these
 * are first found in the tile on the diagonal. */
INLINED void divide(int sides, const Work *w, int64_t j, int64_t i, int64_t end)
{
  const int64_t at = w->f->panel + column(w->f->height, j);
  number *pivots = w->pivots + w->f->first + 4 * j, inverse[4];
  Tile top[2];
  UNROLLED for (int s = 0; s < sides; ++s)
    UNROLLED for (int k = 0; k < 4; ++k) top[s][k] = w->factor[s][at + j][k];
  if (i == j) {
    UNROLLED for (int k = 0; k < 4; ++k) {
      inverse[k] = INVERSE(pivots[k] = AT(top[0][k], k));
      UNROLLED for (int s = 0; s < sides; ++s)
        UNROLLED for (int c = k + 1; c < 4; ++c)
          top[s][c] -= TIMES(top[s][k], TIMES(AT(top[sides - 1 - s][k], c), inverse[k]));
      UNROLLED for (int s = 0; s < sides; ++s)
        w->factor[s][at + j][k] = top[s][k] = TIMES(top[s][k], inverse[k]);
    }
    ++i;
  } else {
    UNROLLED for (int k = 0; k < 4; ++k) inverse[k] = INVERSE(pivots[k]);
  }
  UNROLLED for (int s = 0; s < sides; ++s)
    for (Tile *tile = w->factor[s] + at + i, *last = tile + end - i; tile < last; ++tile) {
      Tile t;
      UNROLLED for (int c = 0; c < 4; ++c) {
        t[c] = (*tile)[c];
        UNROLLED for (int k = 0; k < c; ++k) t[c] -= TIMES(t[k], AT(top[sides - 1 - s][k], c));
        (*tile)[c] = TIMES(t[c], inverse[c]);
      }
    }
}

/* Finishes the block's rows from i to `end`. Those on the diagonal must come first. */
static void eliminate(const Work *w, int64_t i, int64_t end)
{
  for (int64_t j = w->from; j < w->to; ++j) {
    for (int s = 0; j > w->from && s < w->plan->sides; ++s)
      catch_up(w, s, j, max(i, j), end);
    if (w->plan->sides == 1)
      divide(1, w, j, max(i, j), end);
    else
      divide(2, w, j, max(i, j), end);
  }
}

/* Applies the block to the rows from i to `end` of the columns from j to `last`. */
static void update(const Work *w, int64_t i, int64_t end, int64_t j, int64_t last)
{
  for (int s = 0; s < w->plan->sides; ++s)
    for (int64_t c = j; c < min(last, end); ++c)
      catch_up(w, s, c, max(i, c), end);
}

static void clear(const Work *w, int64_t j, int64_t end)
{
  const Front *f = w->f;
  const int64_t cuts[3] = {j, max(j, min(end, f->width)), end};
  for (int s = 0; s < w->plan->sides; ++s)
    for (const int64_t *c = cuts; c < cuts + 2; ++c)
      memset(locate(f, w->factor[s], w->stack[s], *c) + *c, 0,
             (column(f->height, c[1]) + c[1] - column(f->height, *c) - *c) * sizeof(Tile));
}

static void clear_piece(void *data, int64_t n)
{
  const Work *w = data;
  clear(w, n * STRIP, min((n + 1) * STRIP, w->f->height));
}

static void add_piece(void *data, int64_t n)
{
  const Work *w = data;
  for (int s = 0; s < w->plan->sides; ++s)
    add_update(w->plan, w->f, w->child, STRIP * n, STRIP * (n + 1), w->factor[s], w->stack[s]);
}

static void eliminate_piece(void *data, int64_t n)
{
  const Work *w = data;
  const int64_t i = w->to + n * (BAND / 2);
  eliminate(w, i, min(i + BAND / 2, w->f->height));
}

/* The bands are taken from the bottom, so that the last pieces are the small ones. */
static void update_piece(void *data, int64_t n)
{
  const Work *w = data;
  int64_t end = w->f->height;
  for (; n >= parts(end - w->to, STRIP); end -= BAND)
    n -= parts(end - w->to, STRIP);
  update(w, max(end - BAND, w->to), end, w->to + n * STRIP, w->to + (n + 1) * STRIP);
}

/* Returns `least`, lowered to the least ratio of a pivot to its entry in A. A NaN stays. */
static double factorize_front(Work *w, double least)
{
  const Plan *plan = w->plan;
  const Front *f = w->f;
  const int large = f->height >= LARGE;
  if (large)
    spread(w->threads, clear_piece, w, parts(f->height, STRIP));
  else
    clear(w, 0, f->height);
  number *const panel[2] = {(number *)(w->factor[0] + f->panel), (number *)(w->factor[1] + f->panel)};
  const int64_t last = plan->fronts[plan->task_fronts[plan->tasks->count]].entries - 1;
  for (int64_t e = f->entries; e < f[1].entries; ++e) {
    __builtin_prefetch(w->values + plan->sources[min(e + 64, last)]); /* They lie far apart. */
    panel[plan->slots[e] & 1][plan->slots[e] >> 1] = w->values[plan->sources[e]];
  }
  number given[4 * f->width];
  for (int64_t k = 0; k < 4 * f->width; ++k) {
    number *entry = panel[0] + 16 * (column(f->height, k / 4) + k / 4) + k % 4 * 5;
    given[k] = k < f->pivots ? *entry : (*entry = (number){1});
  }
  for (int64_t child = f->child; child >= 0; child = w->child->sibling) {
    w->child = plan->fronts + child;
    spread(large ? w->threads : 1, add_piece, w, parts(w->child->height - w->child->width, STRIP));
  }

  for (w->from = 0; w->from < f->width; w->from = w->to) {
    w->to = min(w->from + BLOCK, f->width);
    eliminate(w, w->from, large ? w->to : f->height);
    if (large) {
      int64_t pieces = 0;
      for (int64_t rest = f->height - w->to; rest > 0; rest -= BAND)
        pieces += parts(rest, STRIP);
      spread(w->threads, eliminate_piece, w, parts(f->height - w->to, BAND / 2));
      spread(w->threads, update_piece, w, pieces);
    } else {
      update(w, w->to, f->height, w->to, f->height);
    }
  }
  const number *pivots = w->pivots + f->first;
  for (int64_t k = 0; k < f->pivots; ++k)
    if (least > 0 && !(RATIO(pivots[k], given[k]) >= least))
      least = RATIO(pivots[k], given[k]);
  return least;
}

static void factorize_task(void *data, int64_t task)
{
  Work w = *(Work *)data;
  const int32_t *starts = w.plan->task_fronts + task;
  double least = 1;
  for (w.f = w.plan->fronts + starts[0]; w.f < w.plan->fronts + starts[1]; ++w.f)
    least = factorize_front(&w, least);
  w.least[task] = least;
}

/* Fills `out` with the sides and then D. `stack` has room for the sides, and a number for each task.
 * Returns the least RATIO of a pivot to its entry in A, which is positive if a real symmetric A
 * with a positive diagonal is definite. */
double factorize(const Plan *plan, int threads, const number *values, Tile *out, Tile *stack)
{
  Work w = {plan, threads, values, {out, out + plan->factor}, {stack, stack + plan->stack},
            (number *)(out + plan->sides * plan->factor),
            (double *)(stack + plan->sides * plan->stack)};
  traverse(threads, factorize_task, &w, plan->tasks, 0);
  double least = 1;
  for (int64_t task = 0; task < plan->tasks->count; ++task)
    if (least > 0 && !(w.least[task] >= least))
      least = w.least[task];
  return least;
}
