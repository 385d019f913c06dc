/* Nested dissection. A connected part of the graph is cut by a level of a breadth-first search from
 * one of its far ends, and so are the parts that remain. */

typedef struct {
  const int64_t *starts, *neighbours;
  int64_t *set;    /* For each vertex: its set, or -1 while it has none. */
  int32_t *level;  /* In a search. -1 is yet to be reached, and -2 is out of bounds. */
  int32_t *queue;
  int64_t smallest;
} Cutter;

/* Fills the queue with the part that holds `root`, and returns its size. */
static int64_t search(const Cutter *c, int32_t root)
{
  int32_t *queue = c->queue;
  int64_t size = 1;
  c->level[queue[0] = root] = 0;
  for (int64_t head = 0; head < size; ++head)
    for (int64_t v = queue[head], e = c->starts[v]; e < c->starts[v + 1]; ++e)
      if (c->level[c->neighbours[e]] == -1)
        c->level[queue[size++] = c->neighbours[e]] = c->level[v] + 1;
  return size;
}

static void mark(const Cutter *c, int64_t size, int32_t level)
{
  for (int64_t i = 0; i < size; ++i)
    c->level[c->queue[i]] = level;
}

/* Cuts the part that holds `root` once, or if it is small leaves it whole in set 0. */
static void cut(const Cutter *c, int32_t root, int64_t set)
{
  int32_t *queue = c->queue;
  const int64_t size = search(c, root);
  int64_t first = 0, end = 0;
  if (size > c->smallest) {
    mark(c, size, -1);
    search(c, queue[size - 1]);
    /* The best level is short, and has much on both its sides. */
    double best = 0;
    for (int64_t i = 0, j = 0; i < size; i = j) {
      while (j < size && c->level[queue[j]] == c->level[queue[i]])
        ++j;
      if ((double)i * (size - j) / (j - i) > best)
        best = (double)i * (size - j) / (j - i), first = i, end = j;
    }
  }
  for (int64_t i = 0; !end && i < size; ++i)
    c->set[queue[i]] = 0;
  for (int64_t i = first; i < end; ++i)
    for (int64_t v = queue[i], e = c->starts[v]; e < c->starts[v + 1]; ++e)
      if (c->level[c->neighbours[e]] > c->level[v])
        c->set[v] = set;
  mark(c, size, -2);
}

/* Gives the first cuts the set `depth`, the next ones one less, and what remains the set 0. */
void dissect(int64_t n, const int64_t *starts, const int64_t *neighbours, int64_t smallest,
             int64_t depth, int64_t *set, int32_t *work)
{
  const Cutter c = {starts, neighbours, set, work, work + n, smallest};
  for (int64_t v = 0; v < n; ++v)
    set[v] = -1;
  for (int any = 1; any && depth; --depth) {
    any = 0;
    for (int64_t v = 0; v < n; ++v)
      c.level[v] = set[v] < 0 ? -1 : -2;
    for (int64_t v = 0; v < n; ++v)
      if (c.level[v] == -1)
        cut(&c, v, depth), any = 1;
  }
  for (int64_t v = 0; v < n; ++v)
    set[v] = set[v] < 0 ? 0 : set[v];
}
