// The eigenproblem of diag(poles) + cc'. See `sketches/_secular.py`.
#pragma once

#include <type_traits>
#include <vector>

#include "matrix.h"

namespace jaxsketch {

// If T is a float, each lane finds another root. If it is a vector, each lane has another problem.
template <typename T>
class Secular {
 public:
  explicit Secular(int size)
      : size_(size), parts_(kRows * length()), searches_((size + kRoots - 1) / kRoots) {}

  // `poles` descend. Writes the eigenvalues, which descend too, and the eigenvectors as columns.
  void solve(const T* poles, const T* vector, T* values, T* vectors, ptrdiff_t stride) {
    T scale = poles[0];
    for (int i = 0; i < size_; ++i) scale += square(vector[i]);
    scale = max(scale, kFloor);
    const T inverse = 1 / scale;
    // Parting equal poles and flooring the weights stands in for deflation.
    T total{};
    T least{};
    for (int i = size_; i-- > 0;) {
      part(kPoles)[i] = max(poles[i] * inverse, least);
      least = part(kPoles)[i] * (1 + 4 * kEpsilon) + kFloor;
      total += part(kWeights)[i] = max(square(vector[i]) * inverse, kFloor);
    }
    find_roots(total);
    for (int i = 0; i < size_; ++i) {
      const T offset = part(kOffsets)[i];
      values[i] = where(offset < 0.F, poles[std::max(i - 1, 0)], poles[i]) + offset * scale;
    }
    find_weights(vector);
    for (int first = 0; first < size_; first += kRoots) find_vectors(first, vectors, stride);
  }

 private:
  enum Row : uint8_t { kPoles, kWeights, kOrigins, kOffsets, kExact, kRows };
  static constexpr int kRoots = std::is_same_v<T, float> ? kLanes : 1;  // In a vector.
  static constexpr int kMostSteps = 20;
  static constexpr float kFloor = 4.9e-18F;  // The machine epsilon to the power 2.5.

  // A root lies `side` × `width` × `x` from `origin`, which is its nearer pole.
  struct Search {
    Vec origin, side, width, x, low, high;
    Ints is_open;
  };

  size_t length() const { return size_ + kRoots + 1; }
  T* part(Row row) { return parts_.data() + row * length() + 1; }
  static Vec read(const T* from) { return load(reinterpret_cast<const float*>(from)); }
  static void write(T* to, Vec values) { store(reinterpret_cast<float*>(to), values); }
  static Ints numbers(int first) { return (kRoots == 1 ? Ints{} : lane_numbers()) + first; }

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

  // The searches take each step in turn, so that one runs while another waits for its divisions.
  void find_roots(T total_weight) {
    int first = 0;
    for (Search& search : searches_)
      search = start(std::exchange(first, first + kRoots), total_weight);
    for (int step = 0; step < kMostSteps; ++step) {
      Ints is_open{};
      for (Search& search : searches_) {
        if (step < 2 || any(search.is_open)) improve(search);
        is_open |= search.is_open;
      }
      if (!any(is_open)) break;
    }
    first = 0;
    for (const Search& search : searches_) {
      write(part(kOrigins) + first, search.origin);
      write(part(kOffsets) + first, search.side * search.width * search.x);
      first += kRoots;
    }
  }

  // The two ends of the interval have their true weights, and all the other poles are a constant.
  ALWAYS_INLINE Search start(int first, T total_weight) {
    const T* poles = part(kPoles);
    const T* weights = part(kWeights);
    const Ints is_top = numbers(first) == 0;
    const Ints is_real = numbers(first) < size_;
    const Vec below = where(is_real, read(poles + first), -2.F);
    const Vec above = where(is_real, read(poles + first - 1), -1.F);
    const Vec width = where(is_top, 2.5F * total_weight, above - below);

    Vec middle = filled(1);
    for (int i = 0; i < size_; ++i) middle += weights[i] / ((poles[i] - below) - width / 2);
    const Ints from_below = (middle >= 0.F) | is_top;
    const Vec side = where(from_below, filled(1), -1.F);
    const Vec lower = read(weights + first) / width;
    const Vec upper = where(is_top, 0.F, read(weights + first - 1) / width);
    const Vec own = where(from_below, lower, upper);
    const Vec other = where(from_below, upper, lower);
    const Vec x = model_root(side * middle + 2 * own - 2 * other, own, other);
    return {where(from_below, below, above), side, width, x, x / 2, filled(0.501F), is_real};
  }

  // Li's middle way: the poles on each side are modelled by their nearest, to first order.
  ALWAYS_INLINE void improve(Search& search) {
    const T* poles = part(kPoles);
    const T* weights = part(kWeights);
    const Vec x = search.x;
    const Vec distance = search.width * x;
    const Vec offset = search.side * distance;
    Vec terms{};
    Vec near{};
    Vec far{};
    for (int i = 0; i < size_; ++i) {
      // It is negative for the poles on the near side.
      const Vec ratio = offset / ((poles[i] - search.origin) - offset);
      const Vec term = weights[i] * ratio;
      terms += term;
      near += term * min(ratio, 0.F);
      far += term * max(ratio, 0.F);
    }
    const Vec inverse = 1 / distance;
    const Vec value = search.side + terms * inverse;
    near *= inverse;
    far = far * inverse * ((1 - x) / x);
    Vec guess = model_root(value + near - far, near * x, far * (1 - x));
    const Vec low = search.low = where(value < 0.F, x, search.low);
    const Vec high = search.high = where(value < 0.F, search.high, x);
    const Ints has_moved = abs(guess - x) > sqrt(kEpsilon) / 4 * x;
    const Ints has_left = search.is_open & has_moved & ~((low < guess) & (guess < high));
    if (any(has_left)) guess = where(has_left, sqrt(low) * sqrt(high), guess);
    search.x = where(search.is_open, guess, x);
    search.is_open &= has_moved & (high - low > 4 * kEpsilon * high);
  }

  // Gu and Eisenstat: with the weights for which the roots are exact, the vectors are orthogonal.
  void find_weights(const T* vector) {
    const T* poles = part(kPoles);
    const T* origins = part(kOrigins);
    const T* offsets = part(kOffsets);
    for (int first = 0; first < size_; first += kRoots) {
      const Vec own = read(poles + first);
      Vec product = filled(1);
      for (int j = 0; j < size_; ++j) {
        const Vec apart = where(numbers(first) == j, -1.F, own - poles[j]);
        product *= ((own - origins[j]) - offsets[j]) / apart;
      }
      const Vec size = sqrt(product);
      write(part(kExact) + first, where(read(vector + first) < 0.F, -size, size));
    }
  }

  ALWAYS_INLINE void find_vectors(int first, T* vectors, ptrdiff_t stride) {
    const T* poles = part(kPoles);
    const T* exact = part(kExact);
    const Vec origin = read(part(kOrigins) + first);
    const Vec offset = read(part(kOffsets) + first);
    Vec squares{};
    for (int i = 0; i < size_; ++i) {
      const Vec entry = exact[i] * (offset / ((poles[i] - origin) - offset));
      write(vectors + i * stride + first, entry);
      squares += entry * entry;
    }
    const Vec inverse = 1 / sqrt(squares);
    const Ints is_real = numbers(first) < size_;
    for (int i = 0; i < size_; ++i) {
      T* place = vectors + i * stride + first;
      const Vec entry = where(is_real, read(place) * inverse, 0.F);
      // Scaling a converged direction by 1 - ε would round it the same way in every round.
      const Vec sign = where(entry < 0.F, filled(-1), 1.F);
      write(place, where(abs(entry) >= 1 - 2 * kEpsilon, sign, entry));
    }
  }

  const int size_;
  std::vector<T> parts_;
  std::vector<Search> searches_;
};

}  // namespace jaxsketch
