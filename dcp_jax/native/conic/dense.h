// L D L' on the leading columns of a dense symmetric matrix, which leaves the rest's Schur
// complement.
#pragma once

#include "../lanes.h"

namespace dcp {

typedef double Loose __attribute__((vector_size(sizeof(Lanes)), aligned(8), may_alias));

inline Loose& lanes_at(double* x) { return *reinterpret_cast<Loose*>(x); }

// y += a x
inline void add_multiple(double a, double* x, double* y, int64_t count) {
  int64_t k = 0;
  for (; k + kLanes <= count; k += kLanes) lanes_at(y + k) += a * lanes_at(x + k);
  for (; k < count; ++k) y[k] += a * x[k];
}

inline double dot(double* x, double* y, int64_t count) {
  Lanes part{};
  int64_t k = 0;
  for (; k + kLanes <= count; k += kLanes) part += lanes_at(x + k) * lanes_at(y + k);
  double sum = total(part);
  for (; k < count; ++k) sum += x[k] * y[k];
  return sum;
}

// The lower triangle, by columns. Work spills into the upper one, and into the padding.
struct Dense {
  static constexpr int kRows = 2 * kLanes, kColumns = 4;  // that are updated in registers
  static constexpr int kPanel = 48, kChunk = 64;          // pivots and rows that fit the cache

  double* data;
  int64_t order, stride;

  Dense(double* room, int64_t order) : data(room), order(order), stride(stride_for(order)) {}

  // An odd number of cache lines, so that a row's entries do not evict each other.
  static int64_t stride_for(int64_t order) { return ((order + kRows - 1) / kRows | 1) * kRows; }
  static int64_t room_for(int64_t order) { return stride_for(order) * (order + kColumns); }

  double* column(int64_t j) const { return data + j * stride; }

  void clear() const {
    for (int64_t j = 0; j < order + kColumns; ++j) {
      const int64_t first = std::max<int64_t>(j - kRows - kColumns, 0);
      std::memset(column(j) + first, 0, (stride - first) * sizeof(double));
    }
  }

  // The first `count` columns become those of L D. pivot_of(j, its diagonal) may repair a pivot.
  template <class PivotOf>
  void eliminate(int64_t count, double* inverse_pivots, PivotOf pivot_of) const {
    for (int64_t first = 0; first < count; first += kPanel) {
      const int64_t end = std::min(first + kPanel, count);
      for (int64_t group = first; group < end; group += kColumns) {
        const int64_t last = std::min(group + kColumns, end);
        if (group > first) update(first, group, group, last, inverse_pivots);
        for (int64_t j = group; j < last; ++j) {
          for (int64_t k = group; k < j; ++k) {
            add_multiple(-column(k)[j] * inverse_pivots[k], column(k) + j, column(j) + j,
                         order - j);
          }
          inverse_pivots[j] = 1 / pivot_of(j, column(j)[j]);
        }
      }
      update(first, end, end, order, inverse_pivots);
    }
  }

 private:
  // Subtract the pivots [first, end)'s share from the columns [left, right).
  void update(int64_t first, int64_t end, int64_t left, int64_t right,
              const double* inverse) const {
    const int64_t pivots = end - first;
    double *multiples = scratch<double, Dense>((right - left + kColumns) * pivots), *to = multiples;
    for (int64_t j = left; j < right; j += kColumns) {
      for (int64_t k = first; k < end; ++k) {
#pragma GCC unroll 4
        for (int c = 0; c < kColumns; ++c)
          *to++ = j + c < right ? column(k)[j + c] * inverse[k] : 0;
      }
    }
    for (int64_t top = left / kRows * kRows; top < order; top += kChunk) {
      const int64_t bottom = std::min(top + kChunk, order);
      for (int64_t j = left; j < std::min(right, bottom); j += kColumns) {
        for (int64_t i = std::max(top, j / kRows * kRows); i < bottom; i += kRows) {
          subtract(column(first) + i, multiples + (j - left) * pivots, pivots, column(j) + i);
        }
      }
    }
  }

  void subtract(double* rows, const double* multiples, int64_t pivots, double* target) const {
    Lanes sum[kColumns][2] = {};
    for (int64_t k = 0; k < pivots; ++k, rows += stride, multiples += kColumns) {
      const Lanes upper = lanes_at(rows), lower = lanes_at(rows + kLanes);
#pragma GCC unroll 4
      for (int c = 0; c < kColumns; ++c)
        sum[c][0] += multiples[c] * upper, sum[c][1] += multiples[c] * lower;
    }
#pragma GCC unroll 4
    for (int c = 0; c < kColumns; ++c, target += stride) {
      lanes_at(target) -= sum[c][0], lanes_at(target + kLanes) -= sum[c][1];
    }
  }
};

}  // namespace dcp
