// Vectors of floats, as wide as the instructions that this file is compiled for.
//
// The functions that are templates take a float or a vector, so a formula is written only once.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

namespace jaxsketch {

#if defined(JAXSKETCH_LANES)  // For testing one width on a processor that has another.
constexpr int kLanes = JAXSKETCH_LANES;
#elif defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

constexpr float kEpsilon = std::numeric_limits<float>::epsilon();
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kNaN = std::numeric_limits<float>::quiet_NaN();

using Vec = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));  // Also the result of a comparison.

constexpr int padded(int count) { return (count + kLanes - 1) / kLanes * kLanes; }

template <typename T>
struct __attribute__((packed, aligned(4))) Unaligned {
  T values;
};

template <typename T = Vec>
ALWAYS_INLINE T load(const float* from) {
  return reinterpret_cast<const Unaligned<T>*>(from)->values;
}

// For a vector that is used several times. GCC would otherwise load it again for each use.
ALWAYS_INLINE Vec load_once(const float* from) {
  Vec values = load(from);
#if defined(__AVX2__) && !defined(JAXSKETCH_LANES)
  asm("" : "+v"(values));
#endif
  return values;
}

template <typename T>
ALWAYS_INLINE void store(float* to, T values) {
  reinterpret_cast<Unaligned<T>*>(to)->values = values;
}

template <typename T = Vec>
ALWAYS_INLINE T filled(float value) {
  return value - T{};
}

ALWAYS_INLINE Ints lane_numbers() {
  Ints numbers{};
  UNROLLED for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Either choice may be a float, which then stands for a vector of it.
template <typename Mask, typename A, typename B>
ALWAYS_INLINE auto where(Mask mask, A if_true, B if_false) {
  using T = decltype(if_true + if_false);
  return mask ? if_true - T{} : if_false - T{};
}

// These two return NaN if their first argument is NaN.
template <typename A, typename B>
ALWAYS_INLINE auto min(A a, B b) {
  return where(b < a, b, a);
}

template <typename A, typename B>
ALWAYS_INLINE auto max(A a, B b) {
  return where(b > a, b, a);
}

ALWAYS_INLINE float abs(float value) { return std::fabs(value); }
ALWAYS_INLINE Vec abs(Vec values) { return (Vec)((Ints)values & INT32_MAX); }

ALWAYS_INLINE float sqrt(float value) { return std::sqrt(value); }

template <typename T>
ALWAYS_INLINE T sqrt(T values) {
  UNROLLED for (size_t lane = 0; lane < sizeof(T) / 4; ++lane) {
    values[lane] = std::sqrt(values[lane]);
  }
  return values;
}

template <typename T>
ALWAYS_INLINE T square(T value) {
  return value * value;
}

// The quotient, or 0 where the denominator is not above 0.
template <typename A, typename B>
ALWAYS_INLINE auto ratio(A numerator, B denominator) {
  return where(denominator > 0.F, numerator / denominator, 0.F);
}

// The logarithm of normal numbers above 0, by the series of 2 artanh((m - 1) / (m + 1)).
ALWAYS_INLINE Vec log(Vec values) {
  const Ints exponent = ((Ints)values - (Ints)filled(0.70710678F)) >> 23;
  const Vec mantissa = (Vec)((Ints)values - exponent * (1 << 23));
  const Vec s = (mantissa - 1) / (mantissa + 1);
  const Vec t = s * s;
  const Vec series = 2 + t * (2.F / 3 + t * (2.F / 5 + t * (2.F / 7 + t * (2.F / 9))));
  return s * series + 0.69314718F * __builtin_convertvector(exponent, Vec);
}

// Kahan's way to ln(1 + x) for x ≥ 0, which corrects for the rounding of the sum.
ALWAYS_INLINE Vec log1p(Vec values) {
  const Vec sum = 1 + values;
  return where(sum == 1.F, values, log(sum) * (values / (sum - 1)));
}

// Kahan's summation. `carry` is what was too small to change `total`. Adding 0 changes neither.
template <typename T>
ALWAYS_INLINE void compensated_add(T& total, T& carry, T term) {
  const T whole = term + carry;
  const T sum = total + whole;
  carry = where(term == 0.F, carry, whole - (sum - total));
  total = where(term == 0.F, total, sum);
}

namespace detail {

// Lane l comes from lane l ^ kFlip of `b` if l has the bit kPick, and otherwise from that of `a`.
template <int kFlip, int kPick, int... kLane>
ALWAYS_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, kLane...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, ((kLane ^ kFlip) + (kLane & kPick ? kLanes : 0))...);
#else
  return __builtin_shuffle(a, b, Ints{((kLane ^ kFlip) + (kLane & kPick ? kLanes : 0))...});
#endif
}

template <int kFlip, int kPick>
ALWAYS_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<kFlip, kPick>(a, b, std::make_integer_sequence<int, kLanes>());
}

}  // namespace detail

// Lane l of the result is the sum of `vectors[l % kCount]`, which are overwritten. The order of
// the additions is the same in every lane, so a row gets the same sum wherever it stands.
template <int kCount, int kStep = 1>
ALWAYS_INLINE Vec sums(Vec* vectors) {
  using detail::shuffle;
  if constexpr (kStep == kLanes) {
    return vectors[0];
  } else if constexpr (kCount == 1) {
    vectors[0] += shuffle<kStep, 0>(vectors[0], vectors[0]);
    return sums<1, 2 * kStep>(vectors);
  } else {
    UNROLLED for (int i = 0; i < kCount; i += 2) {
      const Vec crossed = shuffle<0, kStep>(vectors[i + 1], vectors[i]);
      vectors[i / 2] =
          shuffle<0, kStep>(vectors[i], vectors[i + 1]) + shuffle<kStep, 0>(crossed, crossed);
    }
    return sums<kCount / 2, 2 * kStep>(vectors);
  }
}

// Exchanges lane l of `vectors[i]` with lane i of `vectors[l]`.
template <int kStep = 1>
ALWAYS_INLINE void transpose(Vec* vectors) {
  if constexpr (kStep < kLanes) {
    UNROLLED for (int i = 0; i < kLanes; ++i) {
      if ((i & kStep) != 0) continue;
      const Vec crossed = detail::shuffle<0, kStep>(vectors[i + kStep], vectors[i]);
      const Vec moved = detail::shuffle<kStep, 0>(crossed, crossed);
      vectors[i] = detail::shuffle<0, kStep>(vectors[i], moved);
      vectors[i + kStep] = detail::shuffle<0, kStep>(moved, vectors[i + kStep]);
    }
    transpose<2 * kStep>(vectors);
  }
}

ALWAYS_INLINE float sum(Vec values) { return sums<1>(&values)[0]; }

ALWAYS_INLINE bool any(Ints mask) {
  uint64_t words[kLanes / 2];
  std::memcpy(words, &mask, sizeof(mask));
  uint64_t all = 0;
  UNROLLED for (const uint64_t word : words) all |= word;
  return all != 0;
}

}  // namespace jaxsketch
