/* Solves with the factors of _frontal.c. On the way up the tree, a front hands its parent what
 * remains of the right-hand side, just as it handed it the update. On the way down, it reads the
 * solution at its ancestors' places. */

/* A substitution, and where one of its tasks has got to. */
typedef struct {
  const Plan *plan;
  int threads;
  const Tile *L, *M;
  const number *pivots, *b;
  number *out;
  const int32_t *in_at, *out_at;
  int64_t k, stride;
  Four *x; /* For each right-hand side: all places, and then the fronts' vectors. */
  const Front *f;
  int64_t from, to; /* The block of pivots, in columns of tiles. */
} Sweep;

static inline Four *unknowns(const Sweep *s, int64_t c)
{
  return s->x + c * (s->plan->places / 4 + s->plan->vectors);
}

static inline Four *vector(const Sweep *s, const Front *f, int64_t c)
{
  return unknowns(s, c) + s->plan->places / 4 + f->vector;
}

/* The block's part of x ← D⁻¹ L⁻¹ x, in the rows from `first` to `end`. */
INLINED void forward(const Sweep *s, int64_t rhs, int64_t first, int64_t end)
{
  const int64_t height = s->f->height, to = s->to;
  const Tile *tiles = s->L + s->f->panel + column(height, s->from);
  const Four *pivots = (const Four *)(s->pivots + s->f->first);
  Four *t = vector(s, s->f, rhs), *own = unknowns(s, rhs) + s->f->first / 4;
  for (int64_t j = s->from; j < to; tiles += height - ++j) {
    number a = AT(t[j], 0), b = AT(t[j], 1), c = AT(t[j], 2), d = AT(t[j], 3);
    if (j >= first) {
      const Four *L = tiles[j];
      b = b - TIMES(AT(L[0], 1), a), c = c - TIMES(AT(L[0], 2), a) - TIMES(AT(L[1], 2), b);
      d = d - TIMES(AT(L[0], 3), a) - TIMES(AT(L[1], 3), b) - TIMES(AT(L[2], 3), c);
      own[j] = OVER(t[j] = FOUR(a, b, c, d), pivots[j]);
    }
    for (int64_t i = max(first, j + 1); i < end; ++i)
      t[i] -= TIMES(tiles[i][0], a) + TIMES(tiles[i][1], b) + TIMES(tiles[i][2], c) +
              TIMES(tiles[i][3], d);
  }
}

/* The part of x ← M⁻ᵀ x in the columns from `from` to `to`, and the rows from `first` to `end`. */
INLINED void backward(const Sweep *s, int64_t rhs, int64_t from, int64_t to, int64_t first,
                      int64_t end)
{
  const int64_t height = s->f->height;
  const Tile *tiles = s->M + s->f->panel + column(height, to - 1);
  Four *t = vector(s, s->f, rhs), *own = unknowns(s, rhs) + s->f->first / 4;
  for (int64_t j = to - 1; j >= from; tiles -= height - j--) {
    Tile sum = {0};
    for (int64_t i = end - 1; i >= max(first, j + 1); --i)
      UNROLLED for (int k = 0; k < 4; ++k) sum[k] += EACH(tiles[i][k], t[i]);
    number r[4];
    UNROLLED for (int k = 0; k < 4; ++k)
      r[k] = AT(own[j], k) - ((AT(sum[k], 0) + AT(sum[k], 2)) + (AT(sum[k], 1) + AT(sum[k], 3)));
    if (j >= first) {
      const Four *M = tiles[j];
      r[2] = r[2] - TIMES(AT(M[2], 3), r[3]);
      r[1] = r[1] - TIMES(AT(M[1], 3), r[3]) - TIMES(AT(M[1], 2), r[2]);
      r[0] = r[0] - TIMES(AT(M[0], 3), r[3]) - TIMES(AT(M[0], 2), r[2]) - TIMES(AT(M[0], 1), r[1]);
    }
    own[j] = t[j] = FOUR(r[0], r[1], r[2], r[3]);
  }
}

/* Whether the panel below the block is worth sharing. Pieces have ROWS rows or COLUMNS columns. */
enum { ROWS = 2 * BAND, COLUMNS = 2 };
static inline int shared(const Sweep *s)
{
  return (s->f->height - s->to) * (s->to - s->from) >= 2 * ROWS * BLOCK;
}

static void forward_piece(void *data, int64_t n)
{
  const Sweep *s = data;
  const int64_t i = s->to + n * ROWS;
  for (int64_t c = 0; c < s->k; ++c)
    forward(s, c, i, min(i + ROWS, s->f->height));
}

static void backward_piece(void *data, int64_t n)
{
  const Sweep *s = data;
  const int64_t j = s->from + n * COLUMNS;
  for (int64_t c = 0; c < s->k; ++c)
    backward(s, c, j, min(j + COLUMNS, s->to), s->to, s->f->height);
}

INLINED void forward_fronts(Sweep s, int64_t task, int64_t k)
{
  const Plan *plan = s.plan;
  s.k = k;
  const Front *begin = plan->fronts + plan->task_fronts[task];
  const Front *end = plan->fronts + plan->task_fronts[task + 1];
  for (int64_t c = 0; c < s.k; ++c)
    memset(unknowns(&s, c) + begin->first / 4, 0, (end->first - begin->first) * sizeof(number));
  for (int64_t r = plan->task_ranks[task]; r < plan->task_ranks[task + 1]; ++r)
    for (int64_t c = 0; c < s.k; ++c)
      ((number *)unknowns(&s, c))[plan->place_at[r]] = s.b[s.in_at[r] * s.stride + c];

  for (const Front *f = begin; f < end; ++f) {
    for (int64_t c = 0; c < s.k; ++c) {
      Four *t = vector(&s, f, c), *own = unknowns(&s, c) + f->first / 4;
      for (int64_t i = 0, height = f->height, width = f->width; i < height; ++i)
        t[i] = i < width ? own[i] : (Four){0};
      for (int64_t next = f->child; next >= 0; next = plan->fronts[next].sibling) {
        const Front *child = plan->fronts + next;
        const number *rest = (number *)(vector(&s, child, c) + child->width);
        UNROLLED for (int64_t i = child->rows; i < child[1].rows; ++i)
          ((number *)t)[plan->rows_in_parent[i]] += *rest++;
      }
    }
    for (s.f = f, s.from = 0; s.from < f->width; s.from = s.to) {
      s.to = min(s.from + BLOCK, f->width);
      const int64_t last = shared(&s) ? s.to : f->height;
      for (int64_t c = 0; c < s.k; ++c)
        forward(&s, c, s.from, last);
      if (shared(&s))
        spread(s.threads, forward_piece, (Sweep[]){s}, parts(f->height - last, ROWS));
    }
  }
}

INLINED void backward_fronts(Sweep s, int64_t task, int64_t k)
{
  const Plan *plan = s.plan;
  s.k = k;
  const int32_t *starts = plan->task_fronts + task;
  for (const Front *f = plan->fronts + starts[1]; f-- > plan->fronts + starts[0];) {
    for (int64_t c = 0; c < s.k; ++c) {
      Four *t = vector(&s, f, c);
      const number *x = (number *)unknowns(&s, c);
      number *rest = (number *)(t + f->width);
      t[f->height - 1] = (Four){0};
      UNROLLED for (int64_t i = f->rows; i < f[1].rows; ++i)
        *rest++ = x[plan->rows[i]];
    }
    for (s.f = f, s.to = f->width; s.to; s.to = s.from) {
      s.from = (s.to - 1) / BLOCK * BLOCK;
      if (shared(&s))
        spread(s.threads, backward_piece, (Sweep[]){s}, parts(s.to - s.from, COLUMNS));
      for (int64_t c = 0; c < s.k; ++c)
        backward(&s, c, s.from, s.to, s.from, shared(&s) ? s.to : f->height);
    }
  }
  for (int64_t r = plan->task_ranks[task]; r < plan->task_ranks[task + 1]; ++r)
    for (int64_t c = 0; c < s.k; ++c)
      s.out[s.out_at[r] * s.stride + c] = ((number *)unknowns(&s, c))[plan->place_at[r]];
}

/* One right-hand side deserves code of its own. The pieces get copies, so that the rest of a sweep
 * can stay in registers. */
static void forward_task(void *data, int64_t task)
{
  const Sweep *s = data;
  s->k == 1 ? forward_fronts(*s, task, 1) : forward_fronts(*s, task, s->k);
}

static void backward_task(void *data, int64_t task)
{
  const Sweep *s = data;
  s->k == 1 ? backward_fronts(*s, task, 1) : backward_fronts(*s, task, s->k);
}

/* Solves for k right-hand sides, which lie `stride` apart by rows in both `b` and `out`. They share
 * each panel while it is in the cache. */
void solve(const Plan *plan, int threads, const Tile *factors, int transpose, const number *b,
           number *out, int64_t k, int64_t stride, Four *x)
{
  const Tile *L = factors, *M = factors + (plan->sides - 1) * plan->factor;
  Sweep s = {plan, threads, L, M, (const number *)(M + plan->factor), b, out,
             plan->row_at, plan->column_at, k, stride, x};
  if (transpose)
    s.L = M, s.M = L, s.in_at = plan->column_at, s.out_at = plan->row_at;
  traverse(threads, forward_task, &s, plan->tasks, 0);
  traverse(threads, backward_task, &s, plan->tasks, 1);
}

#define EACH_COLUMN _Pragma("omp simd") for (int64_t c = 0; c < k; ++c)
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

INLINED void compare(int64_t k, int64_t n, const int32_t *indptr, const int32_t *indices,
                     const number *A, const number *x, const number *b, double *restrict work)
{
  double *error = work, *least = work + k, *size = work + 2 * k;
  number *rest = (number *)(work + 3 * k);
  for (int64_t i = 0; i < n; ++i) /* For equations in which every term is zero but for rounding. */
    EACH_COLUMN least[c] = LARGER(1e-6 * SIZE(x[k * i + c]), least[c]);
  for (int64_t i = 0; i < n; ++i) {
    EACH_COLUMN size[c] = SIZE(b[k * i + c]) + 1e-300, rest[c] = b[k * i + c];
    for (int64_t p = indptr[i]; p < indptr[i + 1]; ++p)
      EACH_COLUMN {
        rest[c] -= TIMES(A[p], x[k * indices[p] + c]);
        size[c] += SIZE(A[p]) * (SIZE(x[k * indices[p] + c]) + least[c]);
      }
    EACH_COLUMN error[c] = LARGER(SIZE(rest[c]) / size[c], error[c]);
  }
}

/* For each of k columns, the largest residual in A x = b, relative to the sizes of its equation's
 * terms. They are written to the start of `work`, which holds 5 k zeros. A is in CSR form. */
void backward_errors(int64_t k, int64_t n, const int32_t *indptr, const int32_t *indices,
                     const number *A, const number *x, const number *b, double *work)
{
  k == 1 ? compare(1, n, indptr, indices, A, x, b, work)
         : compare(k, n, indptr, indices, A, x, b, work);
}
