// Frequent Directions with a shrink after each block of rows, which wait in a buffer until then.
#pragma once

#include "directions.h"
#include "float64.h"

namespace jaxsketch {

class BlockedDirections final : public Directions {
 public:
  // `refines` asks for the precise products of `sketches/_refined.py`, where those apply.
  BlockedDirections(State& state, const Shape& shape, int most_rows, bool refines)
      : Directions(state, shape, most_rows, false),
        block_(state.call().length("sketch.buffer.rows")),
        buffer_(state.matrix("sketch.buffer.rows", block_, size_)),
        factor_(state.matrix("sketch.buffer.factor", size_, size_)),
        nominal_block_(state.integer("block")),
        refines_(refines && spans_everything()),
        image_(size_),
        step_(size_),
        precise_(refines_ ? 4 * static_cast<size_t>(size_) : 0) {
    Call::check(block_ >= 1 && (spans_everything() || block_ < size_), "sketch.buffer.rows");
  }

  bool needs_products() const override { return refines_; }

  void project(const Matrix& rows) override {
    Directions::project(refines_ ? rows.top(0) : rows);
    rows_ = rows;
    for (int k = 0; refines_ && k < rows.rows; ++k) {
      std::copy_n(rows[k], dim_, precise_.begin());
      for (int i = 0; i < size_; ++i) {
        inside_[k][i] = static_cast<float>(precise_dot(directions_[i], precise_.data(), dim_));
      }
    }
  }

  void measure(float* squared_widths, float* products) override {
    Directions::measure(squared_widths, products);
    if (refines_ && products != nullptr) refine(products);
  }

  void append(int row) override {
    const int place = bounded(pending_, block_);
    extend(row, size_ - block_ + place);
    copy(as_row(coordinates_, size_), buffer_.row(place));
    pending_ = place + 1;
    // Potter's update of the factor.
    const int used = active();
    whiten(buffer_.row(place), as_row(image_, size_));
    times_vector(factor_.top(used).left(used), image_, step_);
    const float grown = 1 + squared_norm(image_, size_);
    const float gain = 1 / (grown + sqrt(grown));
    for (int i = 0; i < used; ++i) add_multiple(factor_[i], -gain * step_[i], image_, used);
    if (nominal_block_ == 0 && pending_ >= sketch_size_) compact();
  }

  void compact() override {
    const Storage rotation(size_, size_);
    decompose(rotation);
    shrink();
    const int kept = spans_everything() ? size_ : size_ - block_;
    basis_.transform(rotation.top(kept), directions_);
    directions_.below(kept).clear();
    for (int i = 0; i < kept && !spans_everything(); ++i) {
      // A null vector may mix directions with zero rows. It holds nothing, so it is dropped.
      const bool is_used = values_[i] > 0 && squared_norm(directions_[i], dim_) > 0.9999F;
      if (!is_used) directions_.row(i).clear();
    }
    basis_.orthonormalise(kept);
    buffer_.clear();
    factor_.clear();
    for (int i = 0; i < size_; ++i) factor_[i][i] = sqrt(h_diagonal_[i]);
    pending_ = 0;
  }

  float effective_dimension() const override {
    for (int i = 0; i < size_; i += kLanes) {
      Vec squares = load(values_ + i);
      for (int k = 0; k < waiting(); ++k) squares += square(load(buffer_[k] + i));
      store(image_ + i, squares);
    }
    const auto block = static_cast<float>(nominal_block_ == 0 ? sketch_size_ : nominal_block_);
    return dimension_of(image_, static_cast<float>(sketch_size_) + block - 1);
  }

 private:
  static constexpr float kRounding = 16 * kEpsilon * kEpsilon;  // Of a squared length.
  static constexpr int kRefinements = 4;

  int waiting() const { return bounded(pending_, block_ + 1); }
  int active() const override { return spans_everything() ? size_ : size_ - block_ + waiting(); }

  void whiten(const Matrix& coordinates, const Matrix& out) const override {
    out.top(coordinates.rows).right_of(padded(active())).clear();
    multiply(coordinates, factor_.top(active()).left(active()), out);
  }

  void colour(const float* whitened, float* out) const override {
    times_vector(factor_, whitened, out);
  }

  bool drop_drift(const float* coordinates, float beyond, float* /*whitened*/) const override {
    return beyond <= kRounding * squared_norm(coordinates, size_);
  }

  // Finds the eigenvalues of B'B and, as rows, its eigenvectors.
  void decompose(const Matrix& rotation) {
    const int count = waiting();
    const Storage drift(count, size_);
    SymmetricEigen eigen(size_);
    bool has_drift = false;
    float mass = 0;
    for (int i = 0; i < size_; ++i) eigen.row(i)[i] = values_[i];
    for (int k = 0; k < count; ++k) {
      has_drift |= find_drift(buffer_[k], drift[k]);
      mass += squared_norm(buffer_[k], size_);
      for (int i = 0; i < size_; ++i) precise_add(eigen.row(i), buffer_[k][i], buffer_[k], size_);
    }
    eigen.solve(eigenvalues_, rotation);
    if (!has_drift || !(mass > 0)) return;
    // A step of Kaczmarz's method turns the basis back onto the rows.
    const Matrix signal = buffer_.top(count);
    const Storage turn(size_, size_);
    const Storage change(size_, size_);
    multiply(transposed(signal), drift, turn);
    multiply(transposed(drift), signal, turn, Into::kSubtract);
    multiply(rotation, turn, change);
    for (int i = 0; i < size_; ++i) add_multiple(rotation[i], 1 / mass, change[i], size_);
  }

  // Steepest descent on V w = the last projected row, with the factor as its preconditioner.
  void refine(float* products) {
    double* weights = precise_.data();
    double* residual = weights + size_;
    double* step = residual + size_;
    double* image = step + size_;
    std::fill_n(weights, size_, 0.0);
    std::copy_n(inside_[rows_.rows - 1], size_, residual);
    for (int turn = 0; turn < kRefinements; ++turn) {
      std::fill_n(image, size_, 0.0);
      for (int i = 0; i < size_; ++i) precise_add(image, residual[i], factor_[i], size_);
      for (int i = 0; i < size_; ++i) step[i] = precise_dot(factor_[i], image, size_);
      for (int i = 0; i < size_; ++i) image[i] = (values_[i] + floor()) * step[i];
      for (int k = 0; k < waiting(); ++k) {
        precise_add(image, precise_dot(buffer_[k], step, size_), buffer_[k], size_);
      }
      const double curvature = precise_dot(step, image, size_);
      const double length = precise_dot(step, residual, size_) / (curvature > 0 ? curvature : 1);
      precise_add(weights, length, step, size_);
      precise_add(residual, -length, image, size_);
    }
    for (int k = 0; k < rows_.rows; ++k) {
      products[k] = static_cast<float>(precise_dot(inside_[k], weights, size_));
    }
  }

  const int block_;
  const Matrix& buffer_;
  const Matrix& factor_;
  const int32_t& nominal_block_;  // 0 if each run's block is its own sketch size.
  const bool refines_;
  Vector image_;
  Vector step_;
  std::vector<double> precise_;
};

}  // namespace jaxsketch
