// What both kinds of Frequent Directions share: the state, and the split of a row into its
// coordinates in the basis and a residual. See `sketches/_directions.py` and `_basis.py`.
#pragma once

#include "basis.h"
#include "call.h"
#include "protocols.h"

namespace jaxsketch {

class Directions : public Sketch {
 public:
  static constexpr float kDrift = 256 * kEpsilon * kEpsilon;  // Of a squared length.

  void finish() override { basis_.apply_rotations(); }
  int pending() const override { return pending_; }

  void project(const Matrix& rows) override {
    rows_ = rows;
    split_row_ = -1;
    basis_.project(rows, active(), inside_);
  }

  // A residual's length is taken as a difference, and the residuals are made only if one cancels.
  void measure(float* squared_widths, float* products) override {
    const int count = rows_.rows;
    const int last = count - 1;
    const Matrix inside = inside_.top(count);
    float* beyond = numbers_[0];
    float* crossed = numbers_[1];
    const float inverse = 1 / floor();
    whiten(inside, whitened_);
    row_dots(whitened_.top(count), whitened_, squared_widths);
    numbers_.top(2).clear();
    if (!spans_everything()) {
      float* lengths = numbers_[2];
      row_dots(rows_, rows_, lengths);
      row_dots(inside, inside, beyond);
      bool has_cancelled = false;
      for (int k = 0; k < count; ++k) {
        beyond[k] = lengths[k] - beyond[k];
        const float rough = squared_widths[k] * floor() + beyond[k];
        has_cancelled |= rough * kMostCancelled < lengths[k] && (products == nullptr || k < last);
      }
      if (has_cancelled) {
        const Matrix residuals = residuals_.top(count);
        copy(rows_, residuals);
        basis_.combine(inside, active(), residuals, Into::kSubtract);
        row_dots(residuals, residuals, beyond);
        if (products != nullptr) times_vector(residuals, residuals[last], crossed);
      } else if (products != nullptr) {
        const bool cancels = beyond[last] * kMostCancelled < lengths[last];
        if (cancels) beyond[last] = split(last);
        times_vector(rows_, cancels ? residual_ : rows_[last], crossed);
        times_vector(inside, cancels ? excess_ : inside[last], lengths);
        add_multiple(crossed, -1, lengths, count);
      }
    }
    if (is_empty(size_ - 1, least_eigenvalue())) {
      bool last_drifts = false;
      for (int k = 0; k < count; ++k) {
        last_drifts = drop_drift(inside[k], beyond[k], whitened_[k]);
        if (last_drifts) beyond[k] = crossed[k] = 0;
      }
      if (last_drifts) numbers_.row(1).clear();
      row_dots(whitened_.top(count), whitened_, squared_widths);
    }
    add_multiple(squared_widths, inverse, beyond, count);
    if (products == nullptr) return;
    times_vector(whitened_.top(count), whitened_[last], products);
    add_multiple(products, inverse, crossed, count);
  }

  void solve(int row, float* out) override {
    const float beyond = split(row);
    whiten(as_row(coordinates_, size_), whitened_);
    const bool drifts =
        is_empty(size_ - 1, least_eigenvalue()) && drop_drift(coordinates_, beyond, whitened_[0]);
    as_row(out, dim_).clear();
    colour(whitened_[0], correction_);
    if (!drifts && !spans_everything()) {
      add_multiple(out, 1 / floor(), residual_, dim_);
      add_multiple(correction_, -1 / floor(), excess_, size_);
    }
    basis_.combine(as_row(correction_, size_), active(), as_row(out, dim_), Into::kAdd);
  }

  void add_sample(const float* noise, float beta, float* out) override {
    basis_.project(as_row(noise, dim_), active(), inside_);
    colour(inside_[0], correction_);
    if (!spans_everything()) {
      const float outside = 1 / sqrt(floor());
      add_multiple(correction_, -outside, inside_[0], size_);
      add_multiple(out, beta * outside, noise, dim_);
    }
    scale(correction_, beta, size_);
    basis_.combine(as_row(correction_, size_), active(), as_row(out, dim_), Into::kAdd);
  }

 protected:
  Directions(State& state, const Shape& shape, int most_rows, bool may_defer)
      : dim_(shape.dim),
        size_(state.call().length("sketch.basis")),
        directions_(state.matrix("sketch.basis", size_, dim_)),
        values_(state.vector("sketch.squared_singular_values", size_)),
        h_diagonal_(state.vector("sketch.h_diagonal", size_)),
        shrinkage_(state.real("sketch.shrinkage")),
        sketch_size_(state.integer("sketch.size")),
        pending_(state.integer("sketch.pending")),
        ridge_(state.real("ridge")),
        compensation_(state.real("compensation")),
        basis_(directions_, most_rows, may_defer && shape.rounds >= 4 && dim_ > 3 * size_ + 32),
        inside_(most_rows, size_),
        coordinates_(size_),
        residual_(dim_),
        eigenvalues_(size_),
        whitened_(most_rows, size_),
        residuals_(most_rows, dim_),
        numbers_(3, most_rows),
        excess_(size_),
        correction_(size_) {
    Call::check(size_ >= 1 && size_ <= dim_, "sketch.basis");
  }

  // The directions that may hold something. Along any other, V is as it is outside the basis.
  virtual int active() const = 0;
  // Multiplies rows of coordinates by a factor F, for which FF' is V⁻¹ within the basis.
  virtual void whiten(const Matrix& coordinates, const Matrix& out) const = 0;
  // Multiplies F by a vector.
  virtual void colour(const float* whitened, float* out) const = 0;
  // Whether a row leaves the span of the rows so far only by rounding, which 1/ridge would blow
  // up. If so, that part of `whitened` is dropped. `beyond` is its residual's squared length.
  virtual bool drop_drift(const float* coordinates, float beyond, float* whitened) const = 0;

  bool spans_everything() const { return size_ == dim_; }
  float floor() const { return compensation_ == 0 ? ridge_ : ridge_ + compensation_ * shrinkage_; }

  float least_eigenvalue() const {
    return kDrift * sum_over(size_, [&](int i) { return load(values_ + i); });
  }

  // Whether all the rows so far, kept or not, are zero along a direction, up to rounding.
  bool is_empty(int direction, float least) const {
    return values_[direction] + shrinkage_ <= least;
  }

  bool only_drifts(const float* coordinates, float beyond) const {
    const float least = least_eigenvalue();
    if (!is_empty(size_ - 1, least)) return false;
    for (int i = 0; i < size_; ++i) {
      beyond += square(coordinates[i]) * ((is_empty(i, least) ? 1.F : 0.F) - kDrift);
    }
    return beyond <= 0;
  }

  // Moves the drift of a new row's coordinates to `drift`, and says whether there was any.
  bool find_drift(float* coordinates, float* drift) const {
    if (!only_drifts(coordinates, 0)) return false;
    const float least = least_eigenvalue();
    for (int i = 0; i < size_; ++i) {
      drift[i] = is_empty(i, least) ? std::exchange(coordinates[i], 0) : 0;
    }
    return true;
  }

  // Makes `coordinates_` and `residual_` of a projected row, and returns the residual's squared
  // length. If that is below half of the row's, a second pass finds the `excess_` that rounding
  // left in the basis. The caller takes it off, which mostly needs no third pass.
  float split(int row) {
    if (row == split_row_) return beyond_;
    split_row_ = row;
    const Matrix residual = as_row(residual_, dim_);
    const Matrix excess = as_row(excess_, size_);
    excess.clear();
    copy(inside_.row(row), as_row(coordinates_, size_));
    if (spans_everything()) return beyond_ = 0;
    copy(rows_.row(row), residual);
    basis_.combine(inside_.row(row), active(), residual, Into::kSubtract);
    const float once = squared_norm(residual_, dim_);
    if (once >= squared_norm(coordinates_, size_)) return beyond_ = once;
    basis_.project(residual, active(), excess);
    add_multiple(coordinates_, 1, excess_, size_);
    const float twice = once - squared_norm(excess_, size_);
    // Kahan and Parlett: if a second pass takes away much, the residual was only rounding.
    if (!(twice < once / 4)) return beyond_ = twice;
    residual.clear();
    excess.clear();
    return beyond_ = 0;
  }

  // Makes the row's `coordinates_`, where its residual gives the direction `free`.
  void extend(int row, int free) {
    const float beyond = split(row);
    split_row_ = -1;
    if (spans_everything() || beyond < std::numeric_limits<float>::min() / kEpsilon) return;
    const Matrix excess = as_row(excess_, size_);
    if (!is_zero(excess))
      basis_.combine(excess, active(), as_row(residual_, dim_), Into::kSubtract);
    coordinates_[free] = sqrt(squared_norm(residual_, dim_));
    scale(residual_, 1 / coordinates_[free], dim_);
    basis_.replace(free, residual_);
  }

  // Subtracts the m-th largest of `eigenvalues_` from all of them.
  void shrink() {
    const bool is_full = sketch_size_ >= 1 && sketch_size_ <= size_;
    const float cut = is_full ? max(eigenvalues_[sketch_size_ - 1], 0.F) : 0;
    const int kept = std::clamp(sketch_size_, 1, size_ + 1) - 1;
    shrinkage_ += cut;
    for (int i = 0; i < size_; i += kLanes) {
      const Ints index = lane_numbers() + i;
      const Vec value = where(index < kept, max(load(eigenvalues_ + i) - cut, 0.F), 0.F);
      store(values_ + i, value);
      store(h_diagonal_ + i, where(index < size_, 1 / (value + floor()), 0.F));
    }
  }

  // `squares` are the diagonal of B'B in the basis, and B has at most `rank` rows.
  float dimension_of(const float* squares, float rank) const {
    const float held =
        sum_over(size_, [&](int i) { return load(squares + i) / (load(squares + i) + floor()); });
    return max(held + rank * shrinkage_ / floor(), 1.F);
  }

  const int dim_;
  const int size_;  // The rows of the basis.
  const Matrix& directions_;
  float* const& values_;
  float* const& h_diagonal_;
  float& shrinkage_;
  const int32_t& sketch_size_;
  int32_t& pending_;
  const float& ridge_;
  const float& compensation_;

  Basis basis_;
  Matrix rows_;     // Those that were last projected,
  Storage inside_;  // and their coordinates.
  Vector coordinates_;
  Vector residual_;
  Vector eigenvalues_;

 private:
  static constexpr float kMostCancelled = 32;  // A difference may lose five bits.

  int split_row_ = -1;
  float beyond_ = 0;
  Storage whitened_;
  Storage residuals_;
  Storage numbers_;
  Vector excess_;
  Vector correction_;
};

}  // namespace jaxsketch
