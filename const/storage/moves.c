/* The passes that move values into tiles and out of them. moves.py defines `real` in front of this file.

   Values move in runs. A run is contiguous among the values, and takes every `stride`th cell of the tiles. Where values
   are complex, the imaginary part of each lies `gap` cells after its real part. Real values have a gap of 0. */
#include <stdint.h>
#include <string.h>

typedef struct {
  int32_t value, cell, length; /* where it starts among the values and in the tiles */
} Run;

typedef struct {
  const Run *runs;
  int64_t count, stride, gap;
} Moves;

/* Most runs are about as long as a vector, and so take less time than the call of memcpy that a plain loop becomes. */
static inline void copy_by(int64_t step, real *restrict to, const real *restrict from, int64_t length) {
  for (int64_t i = 0; i < length - step; i += step) {
    memcpy(to + i, from + i, step * sizeof(real));
    __asm__("");
  }
  memcpy(to + length - step, from + length - step, step * sizeof(real));
}

static inline void copy(real *restrict to, const real *restrict from, int64_t length) {
  if (length >= 8) copy_by(8, to, from, length);
  else if (length >= 2) copy_by(2, to, from, length);
  else *to = *from;
}

static void scatter_some(const Moves moves, int64_t first, int64_t last, real *restrict cells, const real *values) {
  for (const Run *run = moves.runs + first; run < moves.runs + last; run++) {
    real *to = cells + run->cell;
    const real *from = values + (int64_t)run->value * (moves.gap ? 2 : 1);
    if (moves.gap)
      for (int64_t i = 0; i < run->length; i++, to += moves.stride) to[0] = from[2 * i], to[moves.gap] = from[2 * i + 1];
    else if (moves.stride == 1) copy(to, from, run->length);
    else for (int64_t i = 0; i < run->length; i++) to[i * moves.stride] = from[i];
  }
}

static void gather_some(const Moves moves, int64_t first, int64_t last, const real *cells, real *restrict values) {
  for (const Run *run = moves.runs + first; run < moves.runs + last; run++) {
    const real *from = cells + run->cell;
    real *to = values + (int64_t)run->value * (moves.gap ? 2 : 1);
    if (moves.gap)
      for (int64_t i = 0; i < run->length; i++, from += moves.stride) to[2 * i] = from[0], to[2 * i + 1] = from[moves.gap];
    else if (moves.stride == 1) copy(to, from, run->length);
    else for (int64_t i = 0; i < run->length; i++) to[i] = from[i * moves.stride];
  }
}

static int64_t count_some(const real *cells, int64_t first, int64_t last) {
  int64_t found = 0;
#pragma omp simd reduction(+ : found)
  for (int64_t i = first; i < last; i++) found += cells[i] != 0;
  return found;
}

/* Each of these cuts its work into parts, one for each thread. */
#define PARTS(...) _Pragma(#__VA_ARGS__) for (int64_t n = 0; n < parts; n++)
#define PART(count) (count) * n / parts, (count) * (n + 1) / parts

void scatter(const Moves *moves, real *cells, const real *values, int64_t parts) {
  PARTS(omp parallel for num_threads(parts)) scatter_some(*moves, PART(moves->count), cells, values);
}

void gather(const Moves *moves, const real *cells, real *values, int64_t parts) {
  PARTS(omp parallel for num_threads(parts)) gather_some(*moves, PART(moves->count), cells, values);
}

int64_t count_nonzero(const real *cells, int64_t count, int64_t parts) {
  int64_t found = 0;
  PARTS(omp parallel for num_threads(parts) reduction(+ : found)) found += count_some(cells, PART(count));
  return found;
}

/* Gathers runs that follow each other among the values, and counts the real numbers in them that are not zero, while
   those are at hand. If a whole value is zero, it gives a count that no sum of such counts can make up for. */
static int64_t gather_counting(const Moves moves, int64_t first, int64_t last, const real *cells, real *values) {
  int64_t found = 0;
  for (int64_t end; first < last; first = end) {
    for (end = first + 1; end < last && moves.runs[end].value - moves.runs[first].value < 1024;) end++;
    gather_some(moves, first, end, cells, values);
    const int64_t from = moves.runs[first].value, to = moves.runs[end - 1].value + moves.runs[end - 1].length;
    const int64_t width = moves.gap ? 2 : 1, count = count_some(values, from * width, to * width);
    for (int64_t i = from; i < to && count < (to - from) * width; i++)
      if (values[i * width] == 0 && values[i * width + width - 1] == 0) return INT32_MIN;
    found += count;
  }
  return found;
}

/* 1 if no value that it gathers is zero, and every other cell is. */
int gather_nonzeros(const Moves *moves, const real *cells, int64_t count, real *values, int64_t parts) {
  int64_t found = 0;
  PARTS(omp parallel for num_threads(parts) reduction(+ : found))
  found += gather_counting(*moves, PART(moves->count), cells, values);
  return found == count || found == count_nonzero(cells, count, parts);
}
