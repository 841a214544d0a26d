// The arms of a round, and what the kernels ask of a sketch and of an estimator.
#pragma once

#include "matrix.h"

namespace jaxsketch {

// An index from the caller, held within bounds as JAX would hold it.
inline int bounded(int64_t index, int count) {
  return static_cast<int>(std::clamp<int64_t>(index, 0, count - 1));
}

// Some rows of a table. A sparse table has the column of each of its entries too.
struct Arms {
  const float* table = nullptr;
  const int32_t* columns = nullptr;
  int table_rows = 0;
  int entries = 0;                // Of each row.
  const int32_t* rows = nullptr;  // If null, the arms are the table's rows from `first` on.
  int64_t first = 0;
  const uint8_t* mask = nullptr;  // An arm that is masked counts as zeros.
  int count = 0;

  bool allows(int arm) const { return mask == nullptr || mask[arm] != 0; }

  ptrdiff_t offset(int arm) const {
    return ptrdiff_t{bounded(rows == nullptr ? first + arm : rows[arm], table_rows)} * entries;
  }

  void copy_to(int arm, float* out) const {
    if (allows(arm)) {
      copy_padded(table + offset(arm), entries, out);
    } else {
      as_row(out, entries).clear();
    }
  }

  bool is_finite(int arm) const {
    const float* row = table + offset(arm);
    float zero = 0;
#pragma omp simd reduction(+ : zero)
    for (int i = 0; i < entries; ++i) zero += 0 * row[i];
    return zero == 0;
  }
};

// What is known of a call before it has a run.
struct Shape {
  int dim;
  int arms;
  int entries;       // Of an arm.
  int rounds;        // The most that a run plays in this call.
  bool is_thompson;  // Whether the policy samples.
};

// MurmurHash3's finaliser, as in `_core/_hashing.py`.
inline uint32_t mix(uint32_t seed, uint32_t counter) {
  uint32_t word = seed + counter * 0x9E3779B9U;
  word = (word ^ (word >> 16)) * 0x85EBCA6BU;
  word = (word ^ (word >> 13)) * 0xC2B2AE35U;
  return word ^ (word >> 16);
}

// A part whose state is loaded for one run after another, and which may work in blocks.
class Part {
 public:
  virtual ~Part() = default;
  virtual void begin() {}   // After a run's state is loaded.
  virtual void finish() {}  // Before it is stored.
  virtual int pending() const = 0;
  virtual void compact() = 0;
};

// A summary of V = X'X + ridge × I. Its questions are about the rows that it last projected.
class Sketch : public Part {
 public:
  virtual void project(const Matrix& rows) = 0;
  // Each row's x'V⁻¹x and, unless `products` is null, its x'V⁻¹y, where y is the last row.
  virtual void measure(float* squared_widths, float* products) = 0;
  virtual void append(int row) = 0;
  virtual void solve(int row, float* out) = 0;
  // Adds `beta` times a vector of covariance V⁻¹, made from white noise. It overwrites the
  // projection.
  virtual void add_sample(const float* noise, float beta, float* out) = 0;
  // Both of those, which some sketches can do in one pass.
  virtual void solve_with_sample(int row, const float* noise, float beta, float* out) {
    solve(row, out);
    add_sample(noise, beta, out);
  }
  // Whether a product with the result of `solve` would be too rough to serve as a mean.
  virtual bool needs_products() const { return false; }
  // About the trace of V⁻¹X'X.
  virtual float effective_dimension() const { return 1; }
};

// A model of the rewards. Results for the arms are written in whole vectors.
class Estimator : public Part {
 public:
  explicit Estimator(int32_t& round) : round_(round) {}

  virtual void believe(const Arms& arms, float* means, float* widths) = 0;
  virtual void predict(const Arms& arms, float* means, float* widths) = 0;
  virtual int noise_length() const = 0;
  // The scores of Thompson sampling.
  virtual void sample(const Arms& arms, const float* noise, float beta, float* scores) = 0;
  // It reuses the work of a `believe` or `sample` since `begin`, which must have had these arms.
  virtual void append(const Arms& arms, int action, float reward) = 0;

  bool is_invalid() const { return round_ < 0; }

  // Counts a round. One that is not finite makes the state invalid for good.
  void tick(bool is_finite) {
    if (round_ < 0 || !is_finite) {
      round_ = -1;
    } else if (round_ < INT32_MAX) {
      ++round_;
    }
  }

 protected:
  int32_t& round_;
};

}  // namespace jaxsketch
