// Uses each name of the header for interface.cin, under the prefix `net`. It prints the cells of R, row by row.
#include <stdio.h>

#include "kernel.h"

#define CHECK(holds) \
  if (!(holds)) return fprintf(stderr, "line %d fails\n", __LINE__), 1

int main(void) {
  const int64_t shape[] = {2, 3}, coords[] = {1, 2, 0, 0, 0, 2, 1, 2}, outside[] = {2, 0};
  const double vals[] = {3, 1, 2, 4};
  double columns[] = {1, 2, 3, 4, 5, 6}, cells[2][2] = {{0}};
  net_A A, unused;
  net_B B = {{3, 2}, columns}, misfit = {{2, 2}, columns};
  net_R R;

  CHECK(NET_OUT_OF_MEMORY == 1 && NET_BAD_SHAPE == 2);
  CHECK(net_pack_A(&unused, shape, 1, outside, vals) == NET_BAD_SHAPE);
  CHECK(net_pack_A(&A, shape, 4, coords, vals) == 0);

  // A pinned input can be built by hand, too.
  int32_t starts[] = {0, 2, 3}, places[] = {0, 2, 2};
  double sums[] = {1, 2, 7};
  const net_A by_hand = {{2, 3}, {NULL, starts}, {NULL, places}, sums};
  for (int n = 0; n < 3; n++) CHECK(A.pos[1][n] == starts[n] && A.crd[1][n] == places[n] && A.vals[n] == sums[n]);
  net_free_A(&A);

  CHECK(net_compute(&R, &by_hand, &misfit, 1) == NET_BAD_SHAPE);
  CHECK(net_compute(&R, &by_hand, &B, 2) == 0);
  CHECK(R.shape[0] == 2 && R.shape[1] == 2);
  const int64_t *rows = R.pos[0], *entries = R.pos[1];
  for (int64_t row = rows[0]; row < rows[1]; row++)
    for (int64_t at = entries[row]; at < entries[row + 1]; at++) cells[R.crd[0][row]][R.crd[1][at]] = R.vals[at];
  net_free_R(&R);
  printf("%g %g %g %g\n", cells[0][0], cells[0][1], cells[1][0], cells[1][1]);
  return 0;
}
