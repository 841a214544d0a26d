// The small computations for which float32 is not enough.
#pragma once

#include <numeric>
#include <vector>

#include "matrix.h"

namespace jaxsketch {

template <typename A, typename B>
inline double precise_dot(const A* a, const B* b, int count) {
  double total = 0;
#pragma omp simd reduction(+ : total) simdlen(16)
  for (int j = 0; j < count; ++j) total += static_cast<double>(a[j]) * b[j];
  return total;
}

template <typename T>
inline void precise_add(double* to, double factor, const T* from, int count) {
#pragma omp simd
  for (int j = 0; j < count; ++j) to[j] += factor * from[j];
}

// The eigenproblem of a symmetric matrix, by Householder's reduction and implicit QR steps, as in
// Golub and Van Loan, "Matrix Computations", section 8.3.
class SymmetricEigen {
 public:
  explicit SymmetricEigen(int size)
      : size_(size),
        matrix_(static_cast<size_t>(size) * size),
        vectors_(matrix_.size()),
        diagonal_(size),
        beside_(size) {}

  double* row(int i) { return matrix_.data() + ptrdiff_t{i} * size_; }

  // Writes the eigenvalues, descending and at least 0, and the eigenvectors as rows.
  void solve(float* values, const Matrix& vectors) {
    const bool is_finite =
        std::all_of(matrix_.begin(), matrix_.end(), [](double x) { return std::isfinite(x); });
    std::vector<int> order(size_);
    std::iota(order.begin(), order.end(), 0);
    if (is_finite) {
      reduce();
      diagonalise();
      std::sort(order.begin(), order.end(), [&](int a, int b) {
        return std::pair(-diagonal_[a], a) < std::pair(-diagonal_[b], b);
      });
    }
    for (int i = 0; i < size_; ++i) {
      values[i] = is_finite ? static_cast<float>(std::max(diagonal_[order[i]], 0.0)) : kNaN;
      const double* found = vector(order[i]);
      for (int j = 0; j < size_; ++j) vectors[i][j] = static_cast<float>(found[j]);
    }
  }

 private:
  static constexpr double kNegligible = std::numeric_limits<double>::epsilon();

  double* vector(int i) { return vectors_.data() + ptrdiff_t{i} * size_; }

  // Makes the matrix tridiagonal. Row k is left holding its reflector v, scaled so that v'v = 2.
  void reduce() {
    std::vector<double> image(size_);
    for (int k = 0; k < size_; ++k) {
      const int count = size_ - k - 1;
      double* reflector = row(k) + k + 1;
      diagonal_[k] = row(k)[k];
      if (count == 0) break;
      const double tail = precise_dot(reflector + 1, reflector + 1, count - 1);
      if (tail < 1e-200) {
        beside_[k] = reflector[0];
        std::fill_n(reflector, count, 0.0);
        continue;
      }
      beside_[k] = -std::copysign(std::sqrt(square(reflector[0]) + tail), reflector[0]);
      reflector[0] -= beside_[k];
      const double factor = std::sqrt(2 / (square(reflector[0]) + tail));
      for (int j = 0; j < count; ++j) reflector[j] *= factor;
      std::fill_n(image.data(), count, 0.0);
      for (int i = 0; i < count; ++i) {
        precise_add(image.data(), reflector[i], row(k + 1 + i) + k + 1, count);
      }
      const double half = precise_dot(image.data(), reflector, count) / 2;
      precise_add(image.data(), -half, reflector, count);
      for (int i = 0; i < count; ++i) {
        double* entries = row(k + 1 + i) + k + 1;
        const double own = reflector[i];
        const double imaged = image[i];
#pragma omp simd
        for (int j = 0; j < count; ++j) entries[j] -= own * image[j] + imaged * reflector[j];
      }
    }
    for (int i = 0; i < size_; ++i) vector(i)[i] = 1;
    for (int k = size_ - 2; k >= 0; --k) {
      const int count = size_ - k - 1;
      const double* reflector = row(k) + k + 1;
      for (int i = k + 1; i < size_; ++i) {
        double* entries = vector(i) + k + 1;
        precise_add(entries, -precise_dot(entries, reflector, count), reflector, count);
      }
    }
  }

  void diagonalise() {
    double largest = 0;
    for (int i = 0; i < size_; ++i) largest = std::max(largest, std::abs(diagonal_[i]));
    const auto is_split = [&](int i) {
      const double near = std::abs(diagonal_[i]) + std::abs(diagonal_[i + 1]);
      return std::abs(beside_[i]) <= kNegligible * (near + kNegligible * largest);
    };
    for (int last = size_ - 1, steps = 0; last > 0 && steps < 60 * size_; ++steps) {
      int first = last;
      while (first > 0 && !is_split(first - 1)) --first;
      if (first == last) {
        --last;
      } else {
        step(first, last);
      }
    }
  }

  // One QR step with Wilkinson's shift, on the rows from `first` to `last`.
  void step(int first, int last) {
    const double half = (diagonal_[last - 1] - diagonal_[last]) / 2;
    const double corner = square(beside_[last - 1]);
    const double root = std::copysign(std::sqrt(square(half) + corner), half);
    double x = diagonal_[first] - (diagonal_[last] - corner / (half + root));
    double bulge = beside_[first];
    for (int k = first; k < last; ++k) {
      const double length = std::sqrt(x * x + bulge * bulge);
      const double c = length > 0 ? x / length : 1;
      const double s = length > 0 ? bulge / length : 0;
      if (k > first) beside_[k - 1] = length;
      const double turned = s * (diagonal_[k + 1] - diagonal_[k]) + 2 * c * beside_[k];
      diagonal_[k] += s * turned;
      diagonal_[k + 1] -= s * turned;
      x = beside_[k] = c * turned - beside_[k];
      if (k + 1 < last) {
        bulge = s * beside_[k + 1];
        beside_[k + 1] *= c;
      }
      double* upper = vector(k);
      double* lower = vector(k + 1);
#pragma omp simd
      for (int j = 0; j < size_; ++j) {
        const double old = upper[j];
        upper[j] = c * old + s * lower[j];
        lower[j] = c * lower[j] - s * old;
      }
    }
  }

  const int size_;
  std::vector<double> matrix_;
  std::vector<double> vectors_;
  std::vector<double> diagonal_;
  std::vector<double> beside_;  // The entries next to the diagonal.
};

}  // namespace jaxsketch
