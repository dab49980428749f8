// Arithmetic on a tile of instances. Kernels are templates over V, which is `Lanes` for a tile and
// `double` for a single instance, so both run the same formulas.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>
#if defined(__AVX__)
#include <immintrin.h>
#endif

namespace dcp {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
typedef double Lanes __attribute__((vector_size(8 * kLanes)));

template <class V>
inline V broadcast(double x) {
  return x - V{};
}

inline double root(double x) { return std::sqrt(x); }

inline Lanes root(Lanes x) {
#if defined(__AVX512F__)
  return _mm512_sqrt_pd(x);
#elif defined(__AVX__)
  return _mm256_sqrt_pd(x);
#else
  return Lanes{std::sqrt(x[0]), std::sqrt(x[1])};
#endif
}

// max(x, 0), which keeps a NaN as JAX does.
template <class V>
inline V positive(V x) {
  return x < 0.0 ? V{} : x;
}

inline double absolute(double x) { return std::fabs(x); }

inline Lanes absolute(Lanes x) {
  typedef int64_t Words __attribute__((vector_size(sizeof(Lanes))));
  return (Lanes)((Words)x & INT64_MAX);  // without the sign bit
}

// A NaN stays one.
template <class V>
inline V clip(V x, V low, V high) {
  x = x < low ? low : x;
  return high < x ? high : x;
}

inline Lanes larger(Lanes a, Lanes b) { return a < b ? b : a; }

inline double total(Lanes x) {
  double result = 0;
  for (int k = 0; k < kLanes; ++k) result += x[k];
  return result;
}

inline double largest(Lanes x) {
  double result = x[0];
  for (int k = 1; k < kLanes; ++k) result = std::max(result, x[k]);
  return result;
}

typedef double AnyDouble __attribute__((may_alias));

template <class V>
inline AnyDouble& lane(V& x, int k) {
  return reinterpret_cast<AnyDouble*>(&x)[k];
}

template <class V>
struct Complex {
  V re, im;
};

// A NumPy array that Python keeps alive.
template <class T>
struct Table {
  const T* data;
  int64_t size;

  const T& operator[](int64_t k) const { return data[k]; }
  const T* begin() const { return data; }
  const T* end() const { return data + size; }
};

// An array with a row per instance; `data` is null if it was not given. A row is contiguous.
template <class T>
struct Rows {
  char* data;
  int64_t stride;  // bytes from one row to the next; 0 if all are the same

  T* operator[](int64_t row) const { return reinterpret_cast<T*>(data + row * stride); }
};

// The columns of int64 or float64 in the table that a struct mirrors.
template <class T>
constexpr int kColumns = sizeof(T) / 8;

// An array (rows, columns) in row-major order. An axis of length 1 is broadcast on reading.
struct Matrix {
  double* data;
  int64_t rows, columns;
};

// The instances first, ..., first + count - 1. Lanes past `count` hold zeros and are not written.
template <class V>
struct Tile {
  using Value = V;
  static constexpr int kWidth = sizeof(V) / sizeof(double);
  int64_t first, count;

  V read(const Matrix& x, int64_t row) const {
    const double* from = x.data + (x.rows == 1 ? 0 : row) * x.columns;
    if (x.columns == 1) return broadcast<V>(*from);
    V value;
    if (count == kWidth) {
      std::memcpy(&value, from + first, sizeof(V));
      return value;
    }
    double padded[kWidth] = {};
    std::copy_n(from + first, count, padded);
    std::memcpy(&value, padded, sizeof(V));
    return value;
  }

  void write(const Matrix& x, int64_t row, V value) const {
    double* to = x.data + row * x.columns + first;
    if (count == kWidth) {
      std::memcpy(to, &value, sizeof(V));
      return;
    }
    double padded[kWidth];
    std::memcpy(padded, &value, sizeof(V));
    std::copy_n(padded, count, to);
  }
};

template <class Body>
void for_each_tile(int64_t batch, Body body) {
  if (batch == 1) return body(Tile<double>{0, 1});
  for (int64_t first = 0; first < batch; first += kLanes) {
    body(Tile<Lanes>{first, std::min<int64_t>(kLanes, batch - first)});
  }
}

// The result of an entry point that Python calls directly, or -1.
template <class Body>
int unless_out_of_memory(Body body) {
  try {
    return body();
  } catch (const std::bad_alloc&) {
    return -1;
  }
}

// Room for `count` values, until this thread asks again with the same T and Purpose. It is kept
// between calls, because fresh pages from the system cost more than a factorization.
template <class T, class Purpose = void>
T* scratch(int64_t count) {
  struct alignas(64) Cell {
    T value;
  };
  static thread_local std::vector<Cell> cells;
  size_t needed = (count * sizeof(T)) / sizeof(Cell) + 1;
  if (cells.size() < needed) cells.resize(needed);
  return reinterpret_cast<T*>(cells.data());
}

}  // namespace dcp
