// `jaxsketch::Exact`, with a run in each lane.
#pragma once

#include "../exact.h"
#include "state.h"

namespace jaxsketch::lanes {

class Exact final : public Sketch {
 public:
  Exact(State& state, const Shape& shape)
      : dim_(shape.dim),
        is_thompson_(shape.is_thompson),
        block_(shape.is_thompson ? dim_ : jaxsketch::Exact::kBlock),
        factor_(state.matrix("sketch.factor", dim_, state.call().length("sketch.factor", 1), dim_)),
        carry_(state.matrix("sketch.carry", dim_, state.call().length("sketch.factor", 1), dim_)),
        whitened_(shape.arms + 1, dim_),
        products_(1, dim_) {}

  void begin() override {
    Ints is_full{};
    for (int i = 0; i < dim_; ++i) {
      for (int j = 0; j < i / block_ * block_; ++j) is_full |= factor_[i][j] != 0.F;
    }
    is_triangular_ = !any(is_full);
  }

  void measure(const Matrix& rows, Vec* means, Vec* squared_widths) override {
    whiten(rows);
    for (int k = 0; k + 1 < rows.rows; ++k) {
      means[k] = dot(whitened_[k], whitened_[rows.rows - 1], dim_);
      squared_widths[k] = squared_norm(whitened_[k], dim_);
    }
  }

  void sample(const Matrix& rows, Vec beta, const Matrix& out) override {
    multiply(rows.row(0), factor_, whitened_);
    for (int j = 0; j < dim_; ++j) whitened_[0][j] += beta * rows[1][j];
    multiply(whitened_.row(0), factor_.transposed(), out);
  }

  Vec append(const Matrix& row, Ints action, Ints counts) override {
    const Matrix last = whitened_.row(whitened_.rows - 1);
    if (is_thompson_) {
      multiply(row, factor_, last);
    } else {
      pick(whitened_.top(whitened_.rows - 1), action, counts, last.data);
    }
    Vec* earlier = products_.data;  // Each row's product with the image, over the blocks before.
    std::fill_n(earlier, dim_, Vec{});
    Vec leverage{};
    for (int first = 0; first < dim_; first += block_) {
      const Matrix block = block_of(first);
      const Vec* image = last.data + first;
      const Vec before = 1 + leverage;
      leverage += squared_norm(image, block.columns);
      const Vec middle = sqrt(before) * sqrt(1 + leverage);
      const Vec own_gain = 1 / (1 + leverage + middle);
      const Vec earlier_gain = 1 / middle;
      for (int i = 0; i < block.rows; ++i) {
        const Vec own = dot(block[i], image, block.columns);
        const Vec step = own_gain * own + earlier_gain * earlier[i];
        subtract(block[i], carry_[i] + first, step, image, block.columns);
        earlier[i] += own;
      }
    }
    return leverage;
  }

 private:
  // A block of columns, without the rows in which it is zero.
  Matrix block_of(int first) const {
    const int end = std::min(first + block_, dim_);
    return factor_.part(0, first, is_triangular_ ? end : dim_, end - first);
  }

  // A few columns at a time, which stay in the first cache while all the rows use them.
  void whiten(const Matrix& rows) const {
    for (int j = 0; j < dim_; j += 4) {
      const Matrix strip =
          factor_.part(0, j, block_of(j / block_ * block_).rows, std::min(4, dim_ - j));
      multiply(rows, strip, whitened_.part(0, j, rows.rows, strip.columns));
    }
  }

  // Kahan's summation keeps the changes that fall below rounding in a long run.
  static ALWAYS_INLINE void subtract(Vec* values, Vec* carry, Vec step, const Vec* row, int count) {
    _Pragma("GCC unroll 4") for (int j = 0; j < count; ++j) {
      const Vec old = values[j];
      const Vec term = carry[j] - step * row[j];
      const Vec sum = old + term;
      values[j] = sum;
      carry[j] = term - (sum - old);
    }
  }

  const int dim_;
  const bool is_thompson_;
  const int block_;
  const Matrix& factor_;
  const Matrix& carry_;
  bool is_triangular_ = false;
  Storage whitened_;
  Storage products_;
};

}  // namespace jaxsketch::lanes
