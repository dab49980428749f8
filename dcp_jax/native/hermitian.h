// A sparse Hermitian system for each instance, for newton/warm.py.
#pragma once

#include "factor.h"

namespace dcp {

inline void solve_hermitian(const Slots& slots, const Hermitian& matrix, Complex<Matrix> right,
                            Complex<Matrix> solution) {
  const std::vector<int32_t> row = slots.rows();
  for_each_tile(solution.re.columns, [&](auto tile) {
    using V = typename decltype(tile)::Value;
    Complex<V>*store = scratch<Complex<V>>(slots.size() + slots.n_bus), *x = store + slots.size();
    assemble(slots, matrix, tile, store);
    eliminate(slots, store, [](int32_t, V diagonal, V, bool) { return diagonal; });
    for (int32_t k = 0; k < slots.n_bus; ++k) {
      x[k] = {tile.read(right.re, slots.buses[k]), tile.read(right.im, slots.buses[k])};
    }
    for (int32_t k = 0; k < slots.n_bus; ++k) {
      const V inverse = store[slots.heads[k]].im, re = x[k].re * inverse, im = x[k].im * inverse;
      for (int32_t slot = slots.heads[k] + 1; slot < slots.heads[k + 1]; ++slot) {
        x[row[slot]].re -= store[slot].re * re - store[slot].im * im;
        x[row[slot]].im -= store[slot].re * im + store[slot].im * re;
      }
    }
    for (int32_t k = slots.n_bus - 1; k >= 0; --k) {
      for (int32_t slot = slots.heads[k] + 1; slot < slots.heads[k + 1]; ++slot) {
        x[k].re -= store[slot].re * x[row[slot]].re + store[slot].im * x[row[slot]].im;
        x[k].im -= store[slot].re * x[row[slot]].im - store[slot].im * x[row[slot]].re;
      }
      tile.write(solution.re, slots.buses[k], x[k].re *= store[slots.heads[k]].im);
      tile.write(solution.im, slots.buses[k], x[k].im *= store[slots.heads[k]].im);
    }
  });
}

}  // namespace dcp
