// The two highest and the two lowest values so far. See `estimators/_self_tuning/_extremes.py`.
#pragma once

#include "../simd.h"

namespace jaxsketch::self_tuning {

constexpr float kFewest = 8;
constexpr float kWild = 1e3;
constexpr float kFar = 1e30F;
constexpr float kLargest = 1.8446743e16F;  // Squares of values up to this can safely be summed.

// T is a float for the rewards, or a vector for as many columns.
template <typename T>
struct Extremes {
  T lowest, low, high, highest;

  T range() const { return max(highest - lowest, 0.F); }
  T inner_range() const { return max(high - low, 0.F); }
  T overshoot() const { return max(highest - high, low - lowest); }

  void add(T value, bool twice = false) {
    low = min(low, twice ? value : max(value, lowest));
    high = max(high, twice ? value : min(value, highest));
    lowest = min(value, lowest);
    highest = max(value, highest);
  }

  // Whether one of `count` values is so far out that its square outweighs all the others.
  auto have_wild(float count) const {
    const float bound = count >= kFewest ? 1.25F * sqrt(count) : kWild;
    return overshoot() > where(inner_range() > 0.F, bound * inner_range(), kInfinity);
  }

  T mean_without_wild(T mean, float count) const {
    const T wild = where(highest - high > low - lowest, highest, lowest);
    return min(max(mean + (mean - wild) / max(count - 1, 1.F), low), high);
  }
};

}  // namespace jaxsketch::self_tuning
