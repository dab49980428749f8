// Complex numbers. The standard library's check each product for infinities, which is slow.
#pragma once

#include "lanes.h"

namespace dcp {

using Phasor = Complex<double>;

template <class V>
inline Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}

template <class V>
inline Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
}

template <class V>
inline Complex<V> operator*(V a, Complex<V> b) {
  return {a * b.re, a * b.im};
}

template <class V>
inline Complex<V> operator*(Complex<V> a, Complex<V> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class V>
inline Complex<V> conj(Complex<V> a) {
  return {a.re, -a.im};
}

inline double squared(Phasor a) { return a.re * a.re + a.im * a.im; }

}  // namespace dcp
