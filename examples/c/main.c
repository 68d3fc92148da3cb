// Multiplies two sparse matrices with a generated kernel. It builds as C or as C++: see docs/c.md.
#include <inttypes.h>
#include <stdio.h>

#include "product.h"

int main(void) {
  const int64_t a_shape[] = {2, 3}, a_coords[] = {1, 2, 0, 0, 0, 2};
  const int64_t b_shape[] = {3, 2}, b_coords[] = {0, 1, 2, 0, 2, 1};
  const double a_vals[] = {3, 1, 2}, b_vals[] = {4, 5, 6};

  product_A A;
  product_B B;
  product_R R;
  if (product_pack_A(&A, a_shape, 3, a_coords, a_vals)) return 1;
  if (product_pack_B(&B, b_shape, 3, b_coords, b_vals)) return 1;
  if (product_compute(&R, &A, &B, 2)) return 1;

  for (int64_t row = R.pos[0][0]; row < R.pos[0][1]; row++)
    for (int64_t entry = R.pos[1][row]; entry < R.pos[1][row + 1]; entry++)
      printf("R(%" PRId32 ",%" PRId32 ") = %g\n", R.crd[0][row], R.crd[1][entry], R.vals[entry]);

  product_free_A(&A);
  product_free_B(&B);
  product_free_R(&R);
  return 0;
}
