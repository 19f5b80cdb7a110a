// Trigonometry from polynomials, which vector lanes and GPU threads evaluate alike. Each function
// takes the square of its argument, and is good to the precision of T within the stated range.
#pragma once

#include <utility>

#include "number.h"

namespace tomo {
namespace detail {

// The even and the odd powers are summed side by side, which halves the wait for the result.
template <class T, class V, class... Higher>
TM_FN Pair<V> horner(const V& square, double even, double odd, Higher... higher) {
  if constexpr (sizeof...(Higher) == 0) {
    return {V(T(even)), V(T(odd))};
  } else {
    Pair<V> rest = horner<T>(square, higher...);
    return {T(even) + square * rest.low, T(odd) + square * rest.high};
  }
}

template <class T, class V, class... Coefficients>
TM_FN V polynomial(const V& x, Coefficients... from_lowest) {
  Pair<V> sums = horner<T>(x * x, from_lowest...);
  return sums.low + x * sums.high;
}

// The coefficient of x^i in 1 / n! - x / (n + 2)! + x^2 / (n + 4)! - ...
template <int n, int i>
constexpr double kTaylor = -kTaylor<n, i - 1> / ((n + 2 * i - 1) * (n + 2 * i));
template <int n>
constexpr double kTaylor<n, 0> = 1.0 / n;  // n is 1 or 2

template <class T, int n, class V, int... i>
TM_FN V taylor(const V& x, std::integer_sequence<int, i...>) {
  return polynomial<T>(x, kTaylor<n, i>...);
}

}  // namespace detail

// sin(a) / a and (1 - cos(a)) / a^2, for |a| up to 1.6.
template <class T, class V>
TM_FN Pair<V> sine_and_versine_ratios(const V& square) {
  using Terms = std::make_integer_sequence<int, sizeof(T) == 4 ? 6 : 10>;
  return {detail::taylor<T, 1>(square, Terms{}), detail::taylor<T, 2>(square, Terms{})};
}

// atan(t) / t, for |t| up to 1. The coefficients interpolate it at Chebyshev nodes.
template <class T, class V>
TM_FN V arctangent_ratio(const V& square) {
  if constexpr (sizeof(T) == 4) {
    return detail::polynomial<T>(square, 0.999999882, -0.3333181266, 0.1996696183, -0.1400329018,
                                 0.09868865458, -0.05882975314, 0.0237805186, -0.004559791986);
  } else {
    return detail::polynomial<T>(
        square, 0.99999999999999877, -0.33333333333253284, 0.19999999991319195,
        -0.14285713910426772, 0.11111102499422241, -0.090907879680130527, 0.076911700679419661,
        -0.066591199436430731, 0.058455877123838655, -0.051278290246137097, 0.043771900107115231,
        -0.034874503444929253, 0.02458916421806469, -0.014458808736889693, 0.0066426183988370106,
        -0.0021983905110338001, 0.00046114712263956247, -4.572466752859746e-5);
  }
}

}  // namespace tomo
