// The eigenproblem of diag(poles) + cc', with one root in each lane. See `sketches/_secular.py`.
#pragma once

#include "matrix.h"

namespace jaxsketch {

class Secular {
 public:
  explicit Secular(int size) : size_(size), parts_(kRows, padded(size) + 1) {}

  // `poles` descend. Writes the eigenvalues, which descend too, and the eigenvectors as columns.
  void solve(const float* poles, const float* vector, float* values, const Matrix& vectors) {
    const float scale = max(poles[0] + squared_norm(vector, size_), kFloor);
    const float inverse = 1 / scale;
    // Parting equal poles and flooring the weights stands in for deflation.
    float* parted = parts_[kPoles] + 1;
    float* weights = parts_[kWeights] + 1;
    float total = 0;
    float least = 0;
    for (int i = size_; i-- > 0;) {
      parted[i] = max(poles[i] * inverse, least);
      least = parted[i] * (1 + 4 * kEpsilon) + kFloor;
      weights[i] = max(square(vector[i]) * inverse, kFloor);
      total += weights[i];
    }
    for (int first = 0; first < size_; first += kLanes) find_roots(first, total);
    for (int i = 0; i < size_; ++i) {
      const float offset = parts_[kOffsets][i];
      values[i] = poles[offset < 0 && i > 0 ? i - 1 : i] + offset * scale;
    }
    find_vectors(vector, vectors);
  }

 private:
  enum Row : uint8_t { kPoles, kWeights, kOrigins, kOffsets, kExact, kRows };
  static constexpr int kMostSteps = 20;
  static constexpr float kFloor = 4.9e-18F;  // The machine epsilon to the power 2.5.

  // The root in (0, 1) of constant - near/x + far/(1 - x).
  static ALWAYS_INLINE Vec model_root(Vec constant, Vec near, Vec far) {
    const Vec scale = 1 / (abs(constant) + near + far);
    constant *= scale;
    near *= scale;
    far *= scale;
    const Vec total = constant + near + far;
    const Vec root = sqrt(square(constant - near + far) + 4 * near * far);
    const Ints is_positive = total > 0.F;
    return where(is_positive, 2 * near, total - root) /
           where(is_positive, total + root, 2 * constant);
  }

  // Finds a vector of roots, each as an offset from its nearer pole, by Li's middle way.
  void find_roots(int first, float total_weight) {
    const float* poles = parts_[kPoles] + 1;
    const float* weights = parts_[kWeights] + 1;
    const Ints index = lane_numbers() + first;
    const Ints is_top = index == 0;
    const Ints is_real = index < size_;
    const Vec below = where(is_real, load(poles + first), -2.F);
    const Vec above = where(is_real, load(poles + first - 1), -1.F);
    const Vec width = where(is_top, 2.5F * total_weight, above - below);

    Vec middle = filled(1);
    for (int i = 0; i < size_; ++i) middle += weights[i] / ((poles[i] - below) - width / 2);
    const Ints from_below = (middle >= 0.F) | is_top;
    const Vec side = where(from_below, filled(1), -1.F);
    const Vec origin = where(from_below, below, above);
    const Vec lower = load(weights + first) / width;
    const Vec upper = where(is_top, 0.F, load(weights + first - 1) / width);
    const Vec own = where(from_below, lower, upper);
    const Vec other = where(from_below, upper, lower);

    Vec x = model_root(side * middle + 2 * own - 2 * other, own, other);
    Vec low = x / 2;
    Vec high = filled(0.501F);
    Ints is_open = is_real;
    for (int step = 0; step < kMostSteps; ++step) {
      const Vec distance = width * x;
      const Vec offset = side * distance;
      Vec terms{};
      Vec near{};
      Vec far{};
      for (int i = 0; i < size_; ++i) {
        const Vec ratio = offset / ((poles[i] - origin) - offset);  // Negative on the near side.
        const Vec term = weights[i] * ratio;
        terms += term;
        near += term * min(ratio, 0.F);
        far += term * max(ratio, 0.F);
      }
      const Vec inverse = 1 / distance;
      const Vec value = side + terms * inverse;
      near *= inverse;
      far = far * inverse * ((1 - x) / x);
      Vec guess = model_root(value + near - far, near * x, far * (1 - x));
      low = where(value < 0.F, x, low);
      high = where(value < 0.F, high, x);
      const Ints has_moved = abs(guess - x) > sqrt(kEpsilon) / 4 * x;
      const Ints has_left = is_open & has_moved & ~((low < guess) & (guess < high));
      if (any(has_left)) guess = where(has_left, sqrt(low) * sqrt(high), guess);
      x = where(is_open, guess, x);
      is_open &= has_moved & (high - low > 4 * kEpsilon * high);
      if (!any(is_open)) break;
    }
    store(parts_[kOrigins] + first, origin);
    store(parts_[kOffsets] + first, side * width * x);
  }

  // Gu and Eisenstat: with the weights for which the roots are exact, the vectors are orthogonal.
  void find_vectors(const float* vector, const Matrix& vectors) {
    const float* poles = parts_[kPoles] + 1;
    const float* origins = parts_[kOrigins];
    const float* offsets = parts_[kOffsets];
    float* exact = parts_[kExact];
    for (int first = 0; first < size_; first += kLanes) {
      const Vec own = load(poles + first);
      Vec product = filled(1);
      for (int j = 0; j < size_; ++j) {
        const Vec apart = where(lane_numbers() == j - first, -1.F, own - poles[j]);
        product *= ((own - origins[j]) - offsets[j]) / apart;
      }
      const Vec size = sqrt(product);
      store(exact + first, where(load(vector + first) < 0.F, -size, size));
    }
    for (int first = 0; first < size_; first += kLanes) {
      const Vec origin = load(origins + first);
      const Vec offset = load(offsets + first);
      Vec squares{};
      for (int i = 0; i < size_; ++i) {
        const Vec entry = exact[i] * (offset / ((poles[i] - origin) - offset));
        store(vectors[i] + first, entry);
        squares += entry * entry;
      }
      const Vec inverse = 1 / sqrt(squares);
      const Ints is_real = lane_numbers() + first < size_;
      for (int i = 0; i < size_; ++i) {
        const Vec entry = where(is_real, load(vectors[i] + first) * inverse, 0.F);
        // Scaling a settled direction by 1 - ε would round it the same way in every round.
        const Vec sign = where(entry < 0.F, filled(-1), 1.F);
        store(vectors[i] + first, where(abs(entry) >= 1 - 2 * kEpsilon, sign, entry));
      }
    }
  }

  const int size_;
  Storage parts_;
};

}  // namespace jaxsketch
