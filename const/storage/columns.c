/* What packing.c and survey.c share. It is compiled in front of each.

   They are compiled during a user's first call, so one copy of each loop serves every type and order:
   coordinates are widened to 64 bits a block at a time. Threads take fixed shares, so results never depend on them. */

#ifndef __clang__
#pragma GCC optimize("O1", "inline") /* a third less time to compile; the loops that need vectors ask for them */
#else
#pragma clang diagnostic ignored "-Wpass-failed" /* which they do not get under a sanitizer */
#endif

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 512 };

/* The coordinates of one level: an int32 array, or a bit field of a 64-bit array. */
typedef struct {
  const void *data;
  int64_t size, shift, bits;
} Column;

static inline int64_t min(int64_t a, int64_t b) { return a < b ? a : b; }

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

/* Loads the coordinates of a block at c[1..n], and their predecessor at c[0]. */
static void load_with_previous(const Column *column, int64_t start, int64_t n, uint64_t *c) {
  c[0] = -1;
  load(column, start - (start > 0), n + (start > 0), c + (start == 0));
}
