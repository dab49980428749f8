// The least eigenvalue of a sparse Hermitian matrix, and its gradient, for completion/eig.py.
#pragma once

#include "factor.h"

namespace dcp {

// Factor `matrix` - shift I into `store`, with no repair. The result is 1 in the lanes where every
// pivot is positive, which proves that the shift lies below the spectrum, and 0 elsewhere.
template <class V>
V is_definite(const Slots& slots, const Complex<V>* matrix, V shift, Complex<V>* store) {
  std::memcpy(store, matrix, slots.size() * sizeof(*store));
  V definite = broadcast<V>(1);
  eliminate(slots, store, [&](int32_t, V diagonal, V, bool) {
    const V pivot = diagonal - shift;
    definite = pivot > 0.0 ? definite : V{};
    return pivot;
  });
  return definite;
}

// Bisect between -radius and radius, which enclose the spectrum with room to spare.
// Just below the least eigenvalue, the inverse of the shifted matrix is a huge multiple of v v^H
// for its eigenvector v. That inverse is the gradient of the log determinant: one reverse sweep.
inline void least_eigenvalue(const Slots& slots, const Hermitian& matrix, Matrix radii,
                             Matrix least, Hermitian gradient) {
  for_each_tile(least.columns, [&](auto tile) {
    using V = typename decltype(tile)::Value;
    Complex<V>* assembled = scratch<Complex<V>>(2 * slots.size() + slots.widest);
    Complex<V>* store = assembled + slots.size();
    assemble(slots, matrix, tile, assembled);
    const V radius = tile.read(radii, 0);
    V below = -radius, step = radius;
    for (int k = 0; k < 53; ++k, step *= 0.5) {
      const V trial = below + step;
      below = is_definite(slots, assembled, trial, store) > 0.0 ? trial : below;
    }
    const V definite = is_definite(slots, assembled, below - 0x1p-50 * radius, store);
    tile.write(least, 0, definite > 0.0 ? below : broadcast<V>(NAN));

    V trace{};
    reverse(slots, store, store + slots.size(), [&](int32_t, V diagonal, V, V later, bool) {
      const V entry = later + 1.0 / (diagonal - (below - 0x1p-50 * radius));
      trace += entry;
      return Complex<V>{entry, V{}};
    });
    const V scale = 1.0 / trace;
    for (int32_t k = 0; k < slots.n_bus; ++k) {
      tile.write(gradient.diagonal, slots.buses[k], scale * store[slots.heads[k]].re);
    }
    write_branches(slots, store, scale, tile, gradient);
  });
}

}  // namespace dcp
