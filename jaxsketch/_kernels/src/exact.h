// The whole matrix, as a factor F for which FF' is V⁻¹. See `sketches/exact.py`.
//
// The kernel keeps F block upper triangular, which halves its products. Within a block of columns
// the update is Potter's, and across blocks it is Carlson's ("Fast Triangular Formulation of the
// Square Root Filter", 1973). A Thompson sample depends on which factor is used. So a policy that
// samples has a single block, as the JAX form has, and so has any F that arrives full.
#pragma once

#include <memory>

#include "call.h"
#include "protocols.h"

namespace jaxsketch {

class Exact final : public Sketch {
 public:
  static constexpr int kBlock = 16;

  Exact(State& state, const Shape& shape, int most_rows)
      : dim_(shape.dim),
        columns_(state.call().length("sketch.factor", 1)),
        is_thompson_(shape.is_thompson),
        is_written_(state.call().input<float>("sketch.factor", {dim_, columns_}).is_written()),
        stored_(state.matrix("sketch.factor", dim_, columns_)),
        whitened_(most_rows, columns_),
        gains_(2, columns_),
        solved_(columns_) {
    Call::check(columns_ >= dim_, "sketch.factor");
    if (is_written_) carry_ = &state.matrix("sketch.carry", dim_, columns_);
    if (state.call().has("sketch.deferred.pending")) {
      const int block = state.call().length("sketch.deferred.right");
      left_ = &state.reals("sketch.deferred.left", {columns_, block});
      right_ = &state.reals("sketch.deferred.right", {block, columns_});
      pending_ = &state.integer("sketch.deferred.pending");
      block_ = block;
    }
  }

  void begin() override {
    factor_ = stored_;
    if (pending_ != nullptr && *pending_ != 0) apply_deferred();
    bool is_triangular = !is_thompson_;
    for (int i = kBlock; is_triangular && i < dim_; i += kBlock) {
      is_triangular = is_zero(factor_.below(i).top(std::min(kBlock, dim_ - i)).left(i));
    }
    width_ = is_triangular ? kBlock : padded(columns_);
  }

  int pending() const override { return 0; }
  void compact() override {}

  void project(const Matrix& rows) override {
    count_ = rows.rows;
    // A few rows of F at a time, since each is a stream from memory once F outgrows the cache.
    for (int i = 0; i < dim_; i += kBlock) {
      const int first = first_column(i);
      const Matrix panel = factor_.below(i).top(std::min(kBlock, dim_ - i)).right_of(first);
      multiply(rows.right_of(i), panel, whitened_.right_of(first),
               i == 0 ? Into::kReplace : Into::kAdd);
    }
  }

  void measure(float* squared_widths, float* products) override {
    const Matrix whitened = whitened_.top(count_);
    row_dots(whitened, whitened, squared_widths);
    if (products != nullptr) times_vector(whitened, whitened[count_ - 1], products);
  }

  void solve(int row, float* out) override { times_vector(factor_, whitened_[row], out); }

  void add_sample(const float* noise, float beta, float* out) override {
    times_vector(factor_.left(dim_), noise, solved_);
    add_multiple(out, beta, solved_, dim_);
  }

  void solve_with_sample(int row, const float* noise, float beta, float* out) override {
    add_multiple(whitened_[row], beta, noise, dim_);
    solve(row, out);
  }

  void append(int row) override {
    const float* image = whitened_[row];
    float before = 1;
    for (int j = 0, block = 0; j < columns_; j += width_, ++block) {
      const float after = before + squared_norm(image + j, std::min(width_, columns_ - j));
      const float middle = sqrt(before) * sqrt(after);
      gains_[0][block] = 1 / (after + middle);
      gains_[1][block] = 1 / middle;
      before = after;
    }
    // Only a small change is lost to rounding. A run has few others, so their errors stay small.
    if (before < 1 + kSmallLeverage) return update<true>(image);
    update<false>(image);
  }

 private:
  static constexpr float kSmallLeverage = 1.F / 16;

  int first_column(int row) const { return width_ == kBlock ? row / kBlock * kBlock : 0; }

  // Kahan's summation keeps the changes that fall below rounding in a long run.
  static ALWAYS_INLINE void subtract(float* value, float* carry, Vec change) {
    const Vec old = load(value);
    const Vec term = load(carry) - change;
    const Vec sum = old + term;
    store(value, sum);
    store(carry, term - (sum - old));
  }

  template <bool kCompensates>
  void update(const float* image) const {
    const int whole = dim_ / kLanes * kLanes;
    if (width_ == kBlock && columns_ % kBlock == 0) {
      for (int i = 0; i < whole; i += kLanes) update_rows<kCompensates>(i, kLanes, kBlock, image);
    } else {
      for (int i = 0; i < whole; i += kLanes) update_rows<kCompensates>(i, kLanes, 0, image);
    }
    if (whole < dim_) update_rows<kCompensates>(whole, dim_ - whole, 0, image);
  }

  // `known_width` is a block's width where the compiler can know it, and otherwise 0.
  template <bool kCompensates>
  ALWAYS_INLINE void update_rows(int first, int count, int known_width, const float* image) const {
    const Matrix factor = factor_.below(first);
    const Matrix carry = carry_->below(first);
    const float* own_gains = gains_[0];
    const float* earlier_gains = gains_[1];
    Vec earlier{};  // Each row's product with the image, over the blocks before this one.
    for (int j = first_column(first), block = j / kBlock; j < columns_; j += width_, ++block) {
      const int width = known_width > 0 ? known_width : std::min(width_, columns_ - j);
      const Vec own = dots(factor.right_of(j).left(width), as_row(image + j, width), count);
      float steps[kLanes];
      store(steps, own_gains[block] * own + earlier_gains[block] * earlier);
      earlier += own;
      for (int k = j; k < j + width; k += kLanes) {
        const Vec part = load(image + k);
        UNROLLED for (int i = 0; i < count; ++i) {
          if constexpr (kCompensates) {
            subtract(factor[i] + k, carry[i] + k, steps[i] * part);
          } else {
            store(factor[i] + k, load(factor[i] + k) - steps[i] * part);
          }
        }
      }
    }
  }

  // The JAX form may have left updates that wait: the true factor is F (I - left right).
  void apply_deferred() {
    const Storage right(block_, columns_);
    const Storage left(columns_, block_);
    for (int i = 0; i < block_; ++i) {
      copy_padded(*right_ + ptrdiff_t{i} * columns_, columns_, right[i]);
    }
    for (int i = 0; i < columns_; ++i) copy_padded(*left_ + ptrdiff_t{i} * block_, block_, left[i]);
    const Storage gains(dim_, block_);
    multiply(stored_, left, gains);
    if (!is_written_) {
      own_factor_ = std::make_unique<Storage>(dim_, columns_);
      factor_ = *own_factor_;
      copy(stored_, factor_);
      multiply(gains, right, factor_, Into::kSubtract);
      return;
    }
    for (int i = 0; i < dim_; ++i) {
      multiply(gains.row(i), right, as_row(solved_, columns_));
      for (int j = 0; j < columns_; j += kLanes) {
        subtract(factor_[i] + j, (*carry_)[i] + j, load(solved_ + j));
      }
    }
    std::fill_n(*left_, ptrdiff_t{columns_} * block_, 0.F);
    std::fill_n(*right_, ptrdiff_t{columns_} * block_, 0.F);
    *pending_ = 0;
  }

  const int dim_;
  const int columns_;
  const bool is_thompson_;
  const bool is_written_;
  const Matrix& stored_;
  const Matrix* carry_ = nullptr;
  float* const* left_ = nullptr;
  float* const* right_ = nullptr;
  int32_t* pending_ = nullptr;
  int block_ = 0;

  Matrix factor_;  // `stored_`, or `own_factor_` if that must not be written.
  std::unique_ptr<Storage> own_factor_;
  int width_ = 0;  // Of a block of columns.
  int count_ = 0;  // The rows that were last projected.
  Storage whitened_;
  Storage gains_;  // For each block: the weights of its own product, and of the earlier ones.
  Vector solved_;
};

}  // namespace jaxsketch
