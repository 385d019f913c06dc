/* The substitutions for many right-hand sides. Eight of them lie side by side at each place, so
 * that small fronts fill the registers too. Each thread takes eight of its own through the tree. */

typedef struct {
  Four low, high;
} Eight;

INLINED void take_off(Eight *from, number factor, Eight x)
{
  from->low -= TIMES(x.low, factor), from->high -= TIMES(x.high, factor);
}

/* The place of a front's row. */
INLINED int64_t place_of(const Plan *plan, const Front *f, int64_t row)
{
  return row < 4 * f->width ? f->first + row : plan->rows[f->rows + row - 4 * f->width];
}

static void forward_lanes(const Sweep *s, const Front *f, Eight *x)
{
  const int64_t rows = 4 * f->width + f[1].rows - f->rows;
  for (int64_t j = 0; j < f->width; ++j) {
    const Tile *L = s->L + f->panel + column(f->height, j);
    Eight *own = x + f->first + 4 * j, y[4];
    int64_t any = 0;
    for (int i = 0; i < 32 * PARTS; ++i)
      any |= ((const double *)own)[i] != 0;
    if (!any) /* A sensor's load reaches only the fronts above its own. */
      continue;
    UNROLLED for (int c = 0; c < 4; ++c) {
      y[c] = own[c];
      UNROLLED for (int p = 0; p < c; ++p) take_off(y + c, AT(L[j][p], c), y[p]);
      const number inverse = INVERSE(s->pivots[f->first + 4 * j + c]);
      own[c] = (Eight){TIMES(y[c].low, inverse), TIMES(y[c].high, inverse)};
    }
    for (int64_t row = 4 * j + 4; row < rows; ++row) {
      const number *entries = (const number *)L + offset(row);
      Eight *target = x + place_of(s->plan, f, row), sum = *target;
      UNROLLED for (int c = 0; c < 4; ++c) take_off(&sum, entries[4 * c], y[c]);
      *target = sum;
    }
  }
}

static void backward_lanes(const Sweep *s, const Front *f, Eight *x)
{
  const int64_t rows = 4 * f->width + f[1].rows - f->rows;
  for (int64_t j = f->width - 1; j >= 0; --j) {
    const Tile *M = s->M + f->panel + column(f->height, j);
    Eight *own = x + f->first + 4 * j, y[4];
    UNROLLED for (int c = 0; c < 4; ++c) y[c] = own[c];
    for (int64_t row = rows - 1; row >= 4 * j + 4; --row) {
      const number *entries = (const number *)M + offset(row);
      const Eight known = x[place_of(s->plan, f, row)];
      UNROLLED for (int c = 0; c < 4; ++c) take_off(y + c, entries[4 * c], known);
    }
    UNROLLED for (int c = 3; c >= 0; --c) {
      UNROLLED for (int p = 3; p > c; --p) take_off(y + c, AT(M[j][c], p), y[p]);
      own[c] = y[c];
    }
  }
}

static void solve_eight(void *data, int64_t group)
{
  const Sweep *s = data;
  const Plan *plan = s->plan;
  const int64_t size = plan->task_ranks[plan->tasks->count];
  const int64_t first = 8 * group, count = min(s->k - first, 8);
  const Front *end = plan->fronts + plan->task_fronts[plan->tasks->count];
  Eight *x = (Eight *)s->x + group * plan->places;
  memset(x, 0, plan->places * sizeof(Eight));
  for (int64_t r = 0; r < size; ++r) {
    const number *from = s->b + s->in_at[r] * s->stride + first;
    if (count == 8)
      x[plan->place_at[r]] = *(const Eight *)from;
    else
      memcpy(x + plan->place_at[r], from, count * sizeof(number));
  }
  for (const Front *f = plan->fronts; f < end; ++f)
    forward_lanes(s, f, x);
  for (const Front *f = end; f-- > plan->fronts;)
    backward_lanes(s, f, x);
  for (int64_t r = 0; r < size; ++r) {
    number *to = s->out + s->out_at[r] * s->stride + first;
    if (count == 8)
      *(Eight *)to = x[plan->place_at[r]];
    else
      memcpy(to, x + plan->place_at[r], count * sizeof(number));
  }
}

/* As `solve`. `x` has room for all places, for k rounded up to a multiple of eight. */
void solve_many(const Plan *plan, int threads, const Tile *factors, int transpose, const number *b,
                number *out, int64_t k, int64_t stride, Four *x)
{
  const Tile *L = factors, *M = factors + (plan->sides - 1) * plan->factor;
  Sweep s = {plan, threads, L, M, (const number *)(M + plan->factor), b, out,
             plan->row_at, plan->column_at, k, stride, x};
  if (transpose)
    s.L = M, s.M = L, s.in_at = plan->column_at, s.out_at = plan->row_at;
  spread(threads, solve_eight, &s, parts(k, 8));
}
