/* The passes over entries that packing.py needs: sorting, and building levels. */

enum { DIGIT = 11, SHORT_RUN = 24 };

/* Room for the counters of nested runs, whose digits have at most DIGIT + 1 bits each and 64 in all. */
enum { COUNTERS = (64 / (DIGIT + 1) + 1) << (DIGIT + 1) };

/* Keys, and beside them values of 4, 8 or 16 bytes. */
typedef struct {
  uint64_t *keys;
  char *values;
} Pairs;

static inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }
static inline int64_t share(int64_t n, int64_t part, int64_t parts) { return n / parts * part + min(part, n % parts); }

static __attribute__((noinline)) void store(void *array, int64_t size, int64_t start, int64_t n, const uint64_t *from) {
  if (size == 8) {
    memcpy((int64_t *)array + start, from, n * 8);
  } else {
    int32_t *to = (int32_t *)array + start;
#pragma omp simd
    for (int64_t i = 0; i < n; i++) to[i] = (int32_t)from[i];
  }
}

/* Sorting: a stable radix sort from the top digit down. One pass leaves buckets that fit in the cache. */

static inline void move(char *to, int64_t i, const char *from, int64_t j, int64_t size) {
  if (size == 8) memcpy(to + 8 * i, from + 8 * j, 8);
  else if (size == 4) memcpy(to + 4 * i, from + 4 * j, 4);
  else memcpy(to + 16 * i, from + 16 * j, 16);
}

static __attribute__((noinline)) void encode(const Column *columns, int64_t order, int64_t start, int64_t n,
                                             uint64_t *keys) {
  uint64_t field[BLOCK];
  load(columns, start, n, keys);
  for (int64_t l = 1; l < order; l++) {
    uint64_t bits = columns[l].bits;
    load(columns + l, start, n, field);
#pragma omp simd
    for (int64_t i = 0; i < n; i++) keys[i] = keys[i] << bits | field[i];
  }
}

static __attribute__((noinline)) void insert(Pairs to, Pairs from, int64_t n, int64_t size) {
  for (int64_t i = 0; i < n; i++) {
    uint64_t key = from.keys[i];
    int64_t j = i;
    for (; j > 0 && to.keys[j - 1] > key; j--) {
      to.keys[j] = to.keys[j - 1];
      move(to.values, j, to.values, j - 1, size);
    }
    to.keys[j] = key;
    move(to.values, j, from.values, i, size);
  }
}

static inline Pairs after(Pairs pairs, int64_t n, int64_t size) {
  return (Pairs){pairs.keys + n, pairs.values + n * size};
}

/* Sorts `run` in place. Spreading it over `spare` by one digit leaves little for insertion to do on the way back.
   A worker's stack may be tiny, so the counters are in `next`. A digit has 6 bits or more, so at most 12 calls nest. */
static void sort_run(Pairs run, Pairs spare, int64_t n, int64_t size, int64_t *restrict next) {
  uint64_t varying = 0;
  for (int64_t i = 0; i < n; i++) varying |= run.keys[i] ^ run.keys[0];
  if (!varying) return;
  int bits = min(min(DIGIT + 1, bit_length(n) + 1), bit_length(varying)), shift = bit_length(varying) - bits;
  int64_t mask = (1 << bits) - 1, longest = 0;
  memset(next, 0, (mask + 1) * sizeof *next);
  for (int64_t i = 0; i < n; i++) next[run.keys[i] >> shift & mask]++;
  for (int64_t digit = 0, start = 0; digit <= mask; digit++) {
    int64_t length = next[digit];
    longest = length > longest ? length : longest;
    next[digit] = start;
    start += length;
  }
  for (int64_t i = 0; i < n; i++) {
    int64_t j = next[run.keys[i] >> shift & mask]++;
    spare.keys[j] = run.keys[i];
    move(spare.values, j, run.values, i, size);
  }
  if (longest > SHORT_RUN)
    for (int64_t digit = 0, start = 0; digit <= mask; start = next[digit++])
      if (next[digit] - start > SHORT_RUN)
        sort_run(after(spare, start, size), run, next[digit] - start, size, next + mask + 1);
  insert(run, spare, n, size);
}

/* Joins the columns, of at most 64 bits in all, into `keys`, and sorts these with the values. 0 if out of memory. */
int64_t sort(const Column *columns, int64_t order, int64_t n, int64_t parts, const char *values, int64_t size,
             uint64_t *keys, char *sorted) {
  int64_t width = 0, enough = 1;
  for (int64_t l = 0; l < order; l++) width += columns[l].bits;
  int64_t bits = min(min(DIGIT, bit_length(n >> 10) + 1), width), shift = width - bits, digits = 1 << bits;
  int64_t *next = calloc(parts * digits, sizeof *next);
  if (!next) return 0;
  const int64_t *ends = next + (parts - 1) * digits;

#pragma omp parallel num_threads(parts)
  {
    for (int scatter = 0; scatter < 2; scatter++) { /* count the top digits, then place the entries by them */
#pragma omp for
      for (int64_t part = 0; part < parts; part++) {
        int64_t *mine = next + part * digits, end = share(n, part + 1, parts);
        for (int64_t start = share(n, part, parts); start < end; start += BLOCK) {
          uint64_t block[BLOCK];
          int64_t length = min(BLOCK, end - start);
          encode(columns, order, start, length, block);
          for (int64_t i = 0; i < length; i++) {
            int64_t j = mine[block[i] >> shift]++;
            if (!scatter) continue;
            keys[j] = block[i];
            move(sorted, j, values, start + i, size);
            __builtin_prefetch(keys + j + 8, 1); /* there are too many streams for the hardware to follow */
            __builtin_prefetch(sorted + j * size + 64, 1);
          }
        }
      }
#pragma omp single
      for (int64_t digit = 0, start = 0; digit < digits && !scatter; digit++)
        for (int64_t part = 0; part < parts; part++) {
          int64_t length = next[part * digits + digit];
          next[part * digits + digit] = start;
          start += length;
        }
    }
    int64_t *counters = malloc(COUNTERS * sizeof *counters);
#pragma omp for schedule(dynamic) reduction(& : enough)
    for (int64_t digit = 0; digit < digits; digit++) {
      int64_t start = digit ? ends[digit - 1] : 0, length = ends[digit] - start;
      if (length < 2 || !shift) continue;
      uint64_t *spare = malloc(length * (8 + size));
      Pairs run = after((Pairs){keys, sorted}, start, size);
      if (spare && counters) sort_run(run, (Pairs){spare, (char *)(spare + length)}, length, size, counters);
      else enough = 0;
      free(spare);
    }
    free(counters);
  }
  free(next);
  return enough;
}

/* Building: an entry opens a node at a level if it differs from the entry before it there or above. */

/* Adds up the nodes that each part opens at each level in counts[parts][order]. 0, and soon, if unsorted. */
int64_t count_nodes(const Column *columns, int64_t order, int64_t n, int64_t parts, int64_t *counts) {
  int64_t descents = 0;
#pragma omp parallel for num_threads(parts) reduction(| : descents)
  for (int64_t part = 0; part < parts; part++) {
    int64_t end = share(n, part + 1, parts);
    for (int64_t start = share(n, part, parts); start < end && !descents; start += BLOCK) {
      int64_t length = min(BLOCK, end - start), c[BLOCK + 1], opens[BLOCK] = {0};
      for (int64_t l = 0; l < order; l++) {
        int64_t nodes = 0, falls = 0;
        load_with_previous(columns + l, start, length, (uint64_t *)c);
#pragma omp simd reduction(+ : nodes) reduction(| : falls)
        for (int64_t i = 0; i < length; i++) {
          falls |= ~opens[i] & (c[i + 1] < c[i]);
          nodes += opens[i] |= c[i + 1] != c[i];
        }
        counts[part * order + l] += nodes;
        descents |= falls;
      }
    }
  }
  return !descents;
}

/* Writes crd, and pos but for the root's and each level's last. next[parts][order] is where each part starts.
   If there are duplicates, `fresh` marks the entries that are none. */
void write_nodes(const Column *columns, int64_t order, int64_t n, int64_t parts, int64_t *next, void *const *pos,
                 void *const *crd, int64_t size, char *fresh) {
#pragma omp parallel for num_threads(parts)
  for (int64_t part = 0; part < parts; part++) {
    int64_t end = share(n, part + 1, parts), *mine = next + part * order;
    for (int64_t start = share(n, part, parts); start < end; start += BLOCK) {
      int64_t length = min(BLOCK, end - start);
      uint64_t c[BLOCK + 1], coordinates[BLOCK], firsts[BLOCK];
      char opens[BLOCK] = {0};
      for (int64_t l = 0; l < order; l++) {
        int64_t parents = 0, nodes = 0, base = mine[l];
        load_with_previous(columns + l, start, length, c);
        for (int64_t i = 0; i < length; i++) { /* write always and advance sometimes: a branch would be a coin toss */
          firsts[parents] = base + nodes;
          coordinates[nodes] = c[i + 1];
          parents += opens[i];
          nodes += opens[i] |= c[i + 1] != c[i];
        }
        if (l) store(pos[l], size, mine[l - 1] - parents, parents, firsts);
        store(crd[l], size, base, nodes, coordinates);
        mine[l] += nodes;
      }
      if (fresh) memcpy(fresh + start, opens, length);
    }
  }
}
