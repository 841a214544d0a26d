// The paper's Frequent Directions, with a run in each lane. It follows the JAX form step by step:
// see `sketches/frequent_directions.py`, `_directions.py` and `_basis.py`.
#pragma once

#include "../directions.h"
#include "../secular.h"
#include "state.h"

namespace jaxsketch::lanes {

class FrequentDirections final : public Sketch {
 public:
  FrequentDirections(State& state, const Shape& shape)
      : dim_(shape.dim),
        size_(state.call().length("sketch.basis")),
        last_(size_ - 1),
        beyond_(size_ < dim_ ? dim_ : 0),
        basis_(state.matrix("sketch.basis", size_, dim_, dim_)),
        values_(state.vector("sketch.squared_singular_values", size_).data),
        h_diagonal_(state.vector("sketch.h_diagonal", size_).data),
        shrinkage_(state.real("sketch.shrinkage")),
        sketch_size_(state.integer("sketch.size")),
        pending_(state.integer("sketch.pending")),
        ridge_(state.real("ridge")),
        compensation_(state.real("compensation")),
        secular_(size_),
        inside_(shape.arms + 1, size_),
        outside_(shape.arms + 1, dim_),
        vectors_(size_, size_),
        rotated_(size_, dim_),
        scratch_(kScratch, size_) {
    Call::check(size_ >= 1 && size_ <= dim_, "sketch.basis");
  }

  void measure(const Matrix& rows, Vec* means, Vec* squared_widths) override {
    const int sum = rows.rows - 1;
    const Vec inverse = 1 / floor();
    split(rows);
    for (int k = sum; k >= 0; --k) {
      const Vec beyond = drop_drift(k);
      Vec* scaled = scratch_[kScaled];
      for (int i = 0; i < size_; ++i) scaled[i] = inside_[k][i] * h_diagonal_[i];
      if (k == sum) continue;
      means[k] =
          dot(scaled, inside_[sum], size_) + inverse * dot(outside_[k], outside_[sum], beyond_);
      squared_widths[k] = dot(scaled, inside_[k], size_) + inverse * beyond;
    }
  }

  void sample(const Matrix& rows, Vec beta, const Matrix& out) override {
    split(rows);
    drop_drift(0);
    reproject();
    const Vec inverse = 1 / floor();
    const Vec spread = beta * sqrt(inverse);
    for (int i = 0; i < size_; ++i) {
      inside_[0][i] = inside_[0][i] * h_diagonal_[i] + beta * sqrt(h_diagonal_[i]) * inside_[1][i];
    }
    multiply(inside_.row(0), basis_, out);
    for (int j = 0; j < beyond_; ++j)
      out[0][j] += inverse * outside_[0][j] + spread * outside_[1][j];
  }

  Vec append(const Matrix& row, Ints /*action*/, Ints counts) override {
    split(row);
    const Vec leverage = leverage_of_split();
    reproject();
    extend();
    Vec* signal = inside_[0];
    Vec* drift = scratch_[kDrift];
    Vec* eigenvalues = scratch_[kEigenvalues];
    const Ints drifts = only_drifts(signal, Vec{});
    const Vec least = least_eigenvalue();
    Ints touches_empty{};
    for (int i = 0; i < size_; ++i) {
      const Ints is_drift = drifts & is_empty(i, least);
      drift[i] = where(is_drift, signal[i], 0.F);
      signal[i] = where(is_drift, 0.F, signal[i]);
      touches_empty |= is_empty(i, least) & (signal[i] != 0.F);
    }
    secular_.solve(values_, signal, eigenvalues, vectors_.data, vectors_.row_step);
    // Directions that the row does not touch stay as they are, and so gather no rounding.
    for (int i = last_; i >= 0; --i) {
      const Ints is_idle = ~counts | (is_empty(i, least) & ~touches_empty);
      if (!any(is_idle)) break;
      eigenvalues[i] = where(is_idle, values_[i], eigenvalues[i]);
      for (int j = 0; j < size_; ++j) {
        vectors_[i][j] = where(is_idle, i == j ? 1.F : 0.F, vectors_[i][j]);
        vectors_[j][i] = where(is_idle, i == j ? 1.F : 0.F, vectors_[j][i]);
      }
    }
    if (any(drifts)) undo_drift();
    rotate(counts);
    shrink(eigenvalues);
    pending_ -= counts & (pending_ < INT32_MAX);
    return leverage;
  }

  // One Newton–Schulz step, which squares a small drift.
  void compact() override {
    multiply(basis_, basis_.transposed(), vectors_);
    for (int i = 0; i < size_; ++i) vectors_[i][i] -= 1;
    multiply(vectors_, basis_, rotated_);
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < dim_; ++j) basis_[i][j] -= rotated_[i][j] / 2;
    }
    pending_ = Ints{};
  }

 private:
  enum Scratch : uint8_t { kScaled, kDrift, kEigenvalues, kScratch };

  Vec floor() const {
    return where(compensation_ == 0.F, ridge_, ridge_ + compensation_ * shrinkage_);
  }

  Vec least_eigenvalue() const {
    Vec total{};
    for (int i = 0; i < size_; ++i) total += values_[i];
    return Directions::kDrift * total;
  }

  Ints is_empty(int direction, Vec least) const { return values_[direction] + shrinkage_ <= least; }

  // Whether a row leaves the span of the rows so far only by rounding.
  Ints only_drifts(const Vec* inside, Vec beyond) const {
    if (!any(has_empty_)) return Ints{};
    const Vec least = least_eigenvalue();
    for (int i = 0; i < size_; ++i) {
      beyond +=
          square(inside[i]) * (where(is_empty(i, least), filled(1), 0.F) - Directions::kDrift);
    }
    return has_empty_ & (beyond <= 0.F);
  }

  // Writes the rows' coordinates in the basis, and their residuals.
  void split(const Matrix& rows) {
    has_empty_ = is_empty(last_, least_eigenvalue());
    multiply(rows, basis_.transposed(), inside_);
    if (beyond_ == 0) return;
    for (int k = 0; k < rows.rows; ++k) std::copy_n(rows[k], dim_, outside_[k]);
    multiply(inside_.top(rows.rows), basis_, outside_, Into::kSubtract);
  }

  // Removes from a split row what is only rounding, and returns its residual's squared length.
  Vec drop_drift(int k) const {
    const Vec beyond = squared_norm(outside_[k], beyond_);
    const Ints drifts = only_drifts(inside_[k], beyond);
    if (!any(drifts)) return beyond;
    const Vec least = least_eigenvalue();
    for (int i = 0; i < size_; ++i)
      inside_[k][i] = where(drifts & is_empty(i, least), 0.F, inside_[k][i]);
    for (int j = 0; j < beyond_; ++j) outside_[k][j] = where(drifts, 0.F, outside_[k][j]);
    return where(drifts, 0.F, beyond);
  }

  // The first split row's x'V⁻¹x. The row stays as it is.
  Vec leverage_of_split() const {
    std::copy_n(inside_[0], size_, inside_[1]);
    std::copy_n(outside_[0], beyond_, outside_[1]);
    Vec leverage = drop_drift(1) / floor();
    for (int i = 0; i < size_; ++i) leverage += square(inside_[1][i]) * h_diagonal_[i];
    return leverage;
  }

  // A second pass over the first split row, which makes its residual truly orthogonal.
  void reproject() const {
    if (beyond_ == 0) return;
    Vec* residual = outside_[0];
    const Vec once = squared_norm(residual, dim_);
    multiply(outside_.row(0), basis_.transposed(), scratch_.row(kScaled));
    multiply(scratch_.row(kScaled), basis_, outside_, Into::kSubtract);
    for (int i = 0; i < size_; ++i) inside_[0][i] += scratch_[kScaled][i];
    // Kahan and Parlett: if a second pass takes away much, the residual was only rounding.
    const Ints is_rounding = squared_norm(residual, dim_) < once / 4;
    for (int j = 0; j < dim_; ++j) residual[j] = where(is_rounding, 0.F, residual[j]);
  }

  // The last direction was shrunk to nothing, so it may turn towards the residual.
  void extend() const {
    if (beyond_ == 0) return;
    Vec* direction = outside_[0];
    for (int j = 0; j < dim_; ++j) direction[j] += inside_[0][last_] * basis_[last_][j];
    const Vec squared = squared_norm(direction, dim_);
    const Ints is_zero = squared < std::numeric_limits<float>::min() / kEpsilon;
    const Vec length = inside_[0][last_] = where(is_zero, 0.F, sqrt(squared));
    const Vec inverse = 1 / length;
    for (int j = 0; j < dim_; ++j) {
      basis_[last_][j] = where(is_zero, basis_[last_][j], direction[j] * inverse);
    }
  }

  // A step of Kaczmarz's method, which turns the basis back onto the row.
  void undo_drift() const {
    const Vec* signal = inside_[0];
    const Vec* along = scratch_[kScaled];
    Vec* drift = scratch_[kDrift];
    const Vec mass = squared_norm(signal, size_);
    for (int i = 0; i < size_; ++i) drift[i] = where(mass > 0.F, drift[i] / mass, drift[i]);
    multiply(inside_.row(0), vectors_, scratch_.row(kScaled));
    for (int i = 0; i < size_; ++i) {
      for (int j = 0; j < size_; ++j) vectors_[i][j] += drift[i] * along[j] - signal[i] * drift[j];
    }
  }

  void rotate(Ints counts) const {
    for (int i = 0; i < size_; ++i) {
      // Rounding changes a direction's length, and long rows would then get residuals.
      const Vec excess = squared_norm(basis_[i], dim_) - 1;
      const Vec correction = where(counts & (abs(excess) > 2 * kEpsilon), 1 - excess / 2, 1.F);
      for (int j = 0; j < size_; ++j) vectors_[i][j] *= correction;
    }
    multiply(vectors_.transposed(), basis_, rotated_);
    std::copy_n(rotated_.data, size_ * rotated_.row_step, basis_.data);
  }

  // Subtracts the m-th largest eigenvalue from all of them.
  void shrink(const Vec* eigenvalues) {
    Vec cut{};
    for (int i = 0; i < size_; ++i)
      cut = where(sketch_size_ == i + 1, max(eigenvalues[i], 0.F), cut);
    shrinkage_ += cut;
    const Vec least = floor();
    for (int i = 0; i < size_; ++i) {
      values_[i] = where(sketch_size_ > i + 1, max(eigenvalues[i] - cut, 0.F), 0.F);
      h_diagonal_[i] = 1 / (values_[i] + least);
    }
  }

  const int dim_;
  const int size_;  // The rows of the basis.
  const int last_;
  const int beyond_;  // The length of a residual, which is 0 if the basis spans everything.
  const Matrix& basis_;
  Vec* const values_;
  Vec* const h_diagonal_;
  Vec& shrinkage_;
  const Ints& sketch_size_;
  Ints& pending_;
  const Vec& ridge_;
  const Vec& compensation_;

  Secular<Vec> secular_;
  Ints has_empty_{};  // Whether all the rows so far are zero along some direction of the basis.
  Storage inside_;
  Storage outside_;
  Storage vectors_;
  Storage rotated_;
  Storage scratch_;
};

}  // namespace jaxsketch::lanes
