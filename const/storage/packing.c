/* The passes over entries that packing.py needs: sorting, building levels, sketching, and checking CSR.

   This file is compiled during a user's first call, so one copy of each loop serves every type and order:
   coordinates are widened to 64 bits a block at a time. Threads take fixed shares, so results never depend on them. */

#ifndef __clang__
#pragma GCC optimize("O1", "inline") /* a third less time to compile; the loops that need vectors ask for them */
#else
#pragma clang diagnostic ignored "-Wpass-failed" /* which they do not get under a sanitizer */
#endif

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 512, DIGIT = 11, SHORT_RUN = 24, SKETCH_BITS = 12 };

/* The coordinates of one level: an int32 array, or a bit field of a 64-bit array. */
typedef struct {
  const void *data;
  int64_t size, shift, bits;
} Column;

/* Keys, and beside them values of 4, 8 or 16 bytes. */
typedef struct {
  uint64_t *keys;
  char *values;
} Pairs;

static inline int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }
static inline int64_t share(int64_t n, int64_t part, int64_t parts) { return n / parts * part + min(part, n % parts); }

static __attribute__((noinline)) void load(const Column *column, int64_t start, int64_t n, uint64_t *restrict to) {
  if (column->size == 4) {
    const uint32_t *from = (const uint32_t *)column->data + start;
#pragma omp simd
    for (int64_t i = 0; i < n; i++) to[i] = from[i];
  } else {
    const uint64_t *from = (const uint64_t *)column->data + start;
    uint64_t shift = column->shift, mask = UINT64_MAX >> (64 - column->bits);
#pragma omp simd
    for (int64_t i = 0; i < n; i++) to[i] = from[i] >> shift & mask;
  }
}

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

/* Sorts `run` in place. Spreading it over `spare` by one digit leaves little for insertion to do on the way back. */
static void sort_run(Pairs run, Pairs spare, int64_t n, int64_t size) {
  uint64_t varying = 0;
  for (int64_t i = 0; i < n; i++) varying |= run.keys[i] ^ run.keys[0];
  if (!varying) return;
  int bits = min(min(DIGIT + 1, bit_length(n) + 1), bit_length(varying)), shift = bit_length(varying) - bits;
  int64_t mask = (1 << bits) - 1, next[mask + 1], longest = 0;
  memset(next, 0, sizeof next);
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
      if (next[digit] - start > SHORT_RUN) sort_run(after(spare, start, size), run, next[digit] - start, size);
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
#pragma omp for schedule(dynamic) reduction(& : enough)
    for (int64_t digit = 0; digit < digits; digit++) {
      int64_t start = digit ? ends[digit - 1] : 0, length = ends[digit] - start;
      if (length < 2 || !shift) continue;
      uint64_t *spare = malloc(length * (8 + size));
      Pairs run = after((Pairs){keys, sorted}, start, size);
      if (spare) sort_run(run, (Pairs){spare, (char *)(spare + length)}, length, size);
      else enough = 0;
      free(spare);
    }
  }
  free(next);
  return enough;
}

/* Building: an entry opens a node at a level if it differs from the entry before it there or above. */

/* Loads the coordinates of a block at c[1..n], and their predecessor at c[0]. */
static void load_with_previous(const Column *column, int64_t start, int64_t n, uint64_t *c) {
  c[0] = -1;
  load(column, start - (start > 0), n + (start > 0), c + (start == 0));
}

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

/* Sketching: HyperLogLog, with Ertl's correction for empty registers, which holds down to a count of 0. */

static inline uint64_t mix(uint64_t x) {
  x = (x ^ x >> 32) * 0x9e3779b97f4a7c15;
  x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
  return x ^ x >> 32;
}

static double estimate(const uint8_t *ranks) {
  int64_t m = 1 << SKETCH_BITS, empty = 0, scaled = 0;
  for (int64_t r = 0; r < m; r++) {
    empty += !ranks[r];
    scaled += (int64_t)1 << (48 - ranks[r]);
  }
  if (empty == m) return 0;
  double sum = scaled * 0x1p-48, power = (double)empty / m;
  for (double weight = m; power > 1e-12; weight *= 2) sum += weight * (power *= power);
  return 0.7213475204444817 * m * m / sum; /* 1 / (2 ln 2) */
}

/* Estimates the distinct coordinate tuples over each subset of modes in members[subsets][order]. 0 if out of memory. */
int64_t sketch(const Column *columns, int64_t order, int64_t n, const char *members, int64_t subsets, double *counts) {
  uint64_t(*hashes)[BLOCK] = calloc(1, order * sizeof *hashes + (subsets << SKETCH_BITS));
  if (!hashes) return 0;
  uint8_t(*ranks)[1 << SKETCH_BITS] = (void *)(hashes + order);
  for (int64_t start = 0; start < n; start += BLOCK) {
    int64_t length = min(BLOCK, n - start);
    for (int64_t mode = 0; mode < order; mode++) {
      uint64_t *hash = hashes[mode], salt = mix(mode + 1);
      load(columns + mode, start, length, hash);
#pragma omp simd
      for (int64_t i = 0; i < length; i++) hash[i] = mix(hash[i] + salt);
    }
    for (int64_t s = 0; s < subsets; s++) {
      uint64_t sum[BLOCK] = {0};
      for (int64_t mode = 0; mode < order; mode++)
        if (members[s * order + mode]) {
#pragma omp simd
          for (int64_t i = 0; i < length; i++) sum[i] += hashes[mode][i];
        }
      for (int64_t i = 0; i < length; i++) {
        uint64_t hash = (sum[i] ^ sum[i] >> 32) * 0x9e3779b97f4a7c15;
        uint8_t rank = __builtin_clzll(hash << SKETCH_BITS | 1 << 16) + 1;
        uint8_t *best = &ranks[s][hash >> (64 - SKETCH_BITS)];
        if (rank > *best) *best = rank;
      }
    }
  }
  for (int64_t s = 0; s < subsets; s++) counts[s] = estimate(ranks[s]);
  free(hashes);
  return 1;
}

/* Checking: 1 if pos ascends from 0 to n, and crd is below `extent` and ascends strictly in each row.
   A loop per row would not vectorize. So count all the descents of crd, and take off those at the start of a row. */
#define IS_CANONICAL(name, Index)                                                                 \
  int64_t name(const Index *pos, int64_t rows, const Index *crd, int64_t n, uint64_t extent) {    \
    if (pos[0] != 0 || pos[rows] != (uint64_t)n) return 0;                                        \
    Index wrong = 0, highest = n ? crd[0] : 0;                                                    \
    _Pragma("omp simd reduction(| : wrong)")                                                      \
    for (int64_t r = 0; r < rows; r++) wrong |= pos[r] > pos[r + 1];                              \
    if (wrong || !n) return !wrong;                                                               \
    int64_t first = 0;                                                                            \
    while (pos[first] == 0) first++;                                                              \
    while (pos[rows - 1] == (uint64_t)n) rows--;                                                  \
    for (int64_t r = first, start = 1; start < n;) {                                              \
      int64_t stop = min(r + BLOCK, rows), end = min(pos[stop] + 1, n);                           \
      Index descents = 0;                                                                         \
      _Pragma("omp simd reduction(+ : descents) reduction(max : highest)")                        \
      for (int64_t p = start; p < end; p++) {                                                     \
        descents += crd[p] <= crd[p - 1];                                                         \
        highest = crd[p] > highest ? crd[p] : highest;                                            \
      }                                                                                           \
      for (; r < min(stop + 1, rows); r++)                                                        \
        descents -= (pos[r] != pos[r - 1]) & (crd[pos[r]] <= crd[pos[r] - 1]);                    \
      if (descents) return 0;                                                                     \
      start = end;                                                                                \
    }                                                                                             \
    return highest < extent;                                                                      \
  }

IS_CANONICAL(is_canonical32, uint32_t)
IS_CANONICAL(is_canonical64, uint64_t)
