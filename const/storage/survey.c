/* The passes over entries that survey.py needs. They come before planning, so they are kept quick to compile. */

enum { SKETCH_BITS = 12 };

/* 1 if the entries are in order. */
int64_t is_sorted(const Column *columns, int64_t order, int64_t n) {
  for (int64_t start = 0; start < n; start += BLOCK) {
    int64_t length = min(BLOCK, n - start), c[BLOCK + 1], differs[BLOCK] = {0}, falls = 0;
    for (int64_t l = 0; l < order; l++) {
      load_with_previous(columns + l, start, length, (uint64_t *)c);
#pragma omp simd reduction(| : falls)
      for (int64_t i = 0; i < length; i++) {
        falls |= ~differs[i] & (c[i + 1] < c[i]);
        differs[i] |= c[i + 1] != c[i];
      }
    }
    if (falls) return 0;
  }
  return 1;
}

/* 1 if a square CSR matrix equals its transpose, bit for bit. Rows are read in order, so the mirror image of each
   entry must be the first of its row that is not yet matched. `next` starts as a copy of pos. */
int64_t is_symmetric(const int32_t *pos, int64_t rows, const int32_t *crd, const int32_t *values, int64_t words,
                     int32_t *next) {
  for (int64_t row = 0; row < rows; row++)
    for (int64_t p = pos[row]; p < pos[row + 1]; p++) {
      int64_t mirror = next[crd[p]]++;
      if (mirror >= pos[crd[p] + 1] || crd[mirror] != row) return 0;
      for (int64_t word = 0; word < words; word++)
        if (values[p * words + word] != values[mirror * words + word]) return 0;
    }
  return 1;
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
