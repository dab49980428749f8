// The repaired factorization L D L^H and its reverse sweep, on one tile.
#pragma once

#include "lanes.h"
#include "slots.h"

namespace dcp {

struct Hermitian {
  Matrix diagonal, real, imag;
};

constexpr double kTiny = 1e-60;  // as in pivots.py

template <class V>
inline V pivot_floor(V square, V kappa) {
  return kappa * root(square + kTiny);
}

// `repaired_pivot` of pivots.py. A null `softness` gives the exact corner.
template <class V>
inline V repaired_pivot(V natural, V floor, const V* softness) {
  V excess = natural - floor;
  if (!softness) return floor + positive(excess);
  return floor + 0.5 * (excess + root(excess * excess + *softness * *softness));
}

// The derivative of `repaired_pivot` in the natural pivot; JAX takes 1/2 at the exact corner.
template <class V>
inline V pivot_slope(V natural, V floor, const V* softness) {
  V excess = natural - floor;
  if (softness) return 0.5 + 0.5 * excess / root(excess * excess + *softness * *softness);
  return excess > 0.0 ? broadcast<V>(1) : excess == 0.0 ? broadcast<V>(0.5) : V{};
}

template <class V>
void assemble(const Slots& slots, const Hermitian& matrix, Tile<V> tile, Complex<V>* store) {
  std::memset(store, 0, slots.size() * sizeof(*store));
  for (int32_t k = 0; k < slots.n_bus; ++k) {
    store[slots.heads[k]].re = tile.read(matrix.diagonal, slots.buses[k]);
  }
  for (int32_t b = 0; b < slots.n_branch; ++b) {
    Complex<V>& entry = store[slots.slot_of_branch[b]];
    entry.re += tile.read(matrix.real, b);
    entry.im += double(slots.sign[b]) * tile.read(matrix.imag, b);
  }
}

// Subtract c c^H / pivot, for the column c below `head`, from the slots that `target` lists.
template <class V, class Length, class PivotOf>
inline void eliminate_column(int32_t bus, Complex<V>* head, Length length, Complex<V>* store,
                             const int32_t*& target, PivotOf& pivot_of) {
  const Complex<V>* column = head + 1;
  V square{};
#pragma GCC unroll 4
  for (int32_t i = 0; i < length; ++i) {
    square += column[i].re * column[i].re + column[i].im * column[i].im;
  }
  const V inverse = head->im = 1.0 / pivot_of(bus, head->re, square, length == 0);
#pragma GCC unroll 4
  for (int32_t i = 0; i < length; ++i) {
    const Complex<V> own = column[i];
    const V a = own.re * inverse, b = own.im * inverse;
    for (int32_t j = 0; j < i; ++j) {
      const V re = column[j].re, im = column[j].im;
      Complex<V>& entry = store[*target++];
      entry.re = entry.re - a * re - b * im;
      entry.im = entry.im - b * re + a * im;
    }
    store[*target++].re -= a * own.re + b * own.im;
  }
}

// Factor in place. pivot_of(bus, diagonal, squared norm of the column, is_root) gives each pivot.
template <class V, class PivotOf>
inline void eliminate(const Slots& slots, Complex<V>* store, PivotOf pivot_of) {
  const int32_t* target = slots.crossings;
  for (int32_t k = 0; k < slots.n_bus; ++k) {
    auto with = [&](auto length) __attribute__((always_inline)) {
      eliminate_column(slots.buses[k], store + slots.heads[k], length, store, target, pivot_of);
    };
    // Most columns are short, and the compiler unrolls the loops of a length that it knows.
    switch (const int32_t length = slots.heads[k + 1] - slots.heads[k] - 1) {
      case 1: with(std::integral_constant<int32_t, 1>()); break;
      case 2: with(std::integral_constant<int32_t, 2>()); break;
      case 3: with(std::integral_constant<int32_t, 3>()); break;
      default: with(length);
    }
  }
}

// Replace the factor by the Hermitian M for which a change dH of the matrix changes the result by
// trace(M dH). `product` has room for the widest column.
// on_pivot(bus, diagonal, squared norm, the later columns' gradient in the pivot, is_root) returns
// the gradients in the diagonal and in the squared norm.
template <class V, class OnPivot>
inline void reverse(const Slots& slots, Complex<V>* store, Complex<V>* product, OnPivot on_pivot) {
  const int32_t* first = slots.crossings_end;
  for (int32_t k = slots.n_bus - 1; k >= 0; --k) {
    Complex<V>* head = store + slots.heads[k];
    Complex<V>* column = head + 1;
    const int32_t length = slots.heads[k + 1] - slots.heads[k] - 1;
    const int32_t* source = first -= int64_t(length) * (length + 1) / 2;
    for (int32_t i = 0; i < length; ++i) {  // product = M column, from M's lower triangle
      const Complex<V> own = column[i];
      V re{}, im{};
      for (int32_t j = 0; j < i; ++j) {
        const Complex<V> m = store[*source++], c = column[j];
        re += m.re * c.re - m.im * c.im;
        im += m.re * c.im + m.im * c.re;
        product[j].re += m.re * own.re + m.im * own.im;
        product[j].im += m.re * own.im - m.im * own.re;
      }
      const V diagonal = store[*source++].re;
      product[i] = {re + diagonal * own.re, im + diagonal * own.im};
    }
    V along{}, square{};
    for (int32_t i = 0; i < length; ++i) {
      along += column[i].re * product[i].re + column[i].im * product[i].im;
      square += column[i].re * column[i].re + column[i].im * column[i].im;
    }
    const V inverse = head->im;
    const auto [on_diagonal, on_square] =
        on_pivot(slots.buses[k], head->re, square, along * inverse * inverse, length == 0);
    head->re = on_diagonal;
    for (int32_t i = 0; i < length; ++i) {
      column[i].re = on_square * column[i].re - inverse * product[i].re;
      column[i].im = on_square * column[i].im - inverse * product[i].im;
    }
  }
}

// The gradient in the branches' entries, times `scale`, from the M that `reverse` left.
template <class V>
void write_branches(const Slots& slots, const Complex<V>* store, V scale, Tile<V> tile,
                    const Hermitian& gradient) {
  for (int32_t b = 0; b < slots.n_branch; ++b) {
    const Complex<V>& entry = store[slots.slot_of_branch[b]];
    tile.write(gradient.real, b, 2.0 * scale * entry.re);
    tile.write(gradient.imag, b, 2.0 * slots.sign[b] * scale * entry.im);
  }
}

// The arguments of `factorize` in completion/factorization. An exact rule's softness has no rows.
struct Problem {
  Slots slots;
  Hermitian matrix;
  Matrix mu, kappa, softness;
};

// Factor one tile into `store`, and hand each bus's repaired mu to emit(bus, mu).
template <class V, class Emit>
inline void factor_tile(const Problem& p, Tile<V> tile, Complex<V>* store, Emit emit) {
  const V rounded = p.softness.rows ? tile.read(p.softness, 0) : V{};
  const V* softness = p.softness.rows ? &rounded : nullptr;
  assemble(p.slots, p.matrix, tile, store);
  eliminate(p.slots, store, [&](int32_t bus, V diagonal, V square, bool is_root) {
    const V floor = pivot_floor(square, tile.read(p.kappa, bus));
    const V pivot = repaired_pivot(diagonal + tile.read(p.mu, bus), floor, softness);
    // mu is recovered from the pivot, so a huge predicted mu cannot cancel against its own repair.
    emit(bus, is_root ? -diagonal : pivot - diagonal);
    return pivot;
  });
}

inline void factorize(const Problem& p, Matrix repaired) {
  for_each_tile(repaired.columns, [&](auto tile) {
    using V = typename decltype(tile)::Value;
    factor_tile(p, tile, scratch<Complex<V>>(p.slots.size()),
                [&](int32_t bus, V mu) { tile.write(repaired, bus, mu); });
  });
}

// Factoring a tile again, in the cache, is quicker than fetching a whole batch's stored factor.
inline void pull_back(const Problem& p, Matrix weight, Hermitian on_matrix, Matrix on_log_kappa) {
  const Slots& slots = p.slots;
  for_each_tile(on_log_kappa.columns, [&](auto tile) {
    using V = typename decltype(tile)::Value;
    Complex<V>* store = scratch<Complex<V>>(slots.size() + slots.widest);
    factor_tile(p, tile, store, [](int32_t, V) {});
    const V rounded = p.softness.rows ? tile.read(p.softness, 0) : V{};
    const V* softness = p.softness.rows ? &rounded : nullptr;
    auto on_pivot = [&](int32_t bus, V diagonal, V square, V later, bool is_root) {
      const V own = tile.read(weight, bus), floor = pivot_floor(square, tile.read(p.kappa, bus));
      const V total = is_root ? V{} : own + later;  // a root's pivot is 0 whatever the matrix
      const V slope = pivot_slope(diagonal + tile.read(p.mu, bus), floor, softness);
      const V on_diagonal = total * slope - own, on_log_floor = total * (1.0 - slope) * floor;
      tile.write(on_matrix.diagonal, bus, on_diagonal);
      tile.write(on_log_kappa, bus, on_log_floor);
      return Complex<V>{on_diagonal, 0.5 * on_log_floor / (square + kTiny)};
    };
    reverse(slots, store, store + slots.size(), on_pivot);
    write_branches(slots, store, broadcast<V>(1), tile, on_matrix);
  });
}

}  // namespace dcp
