// Orthonormal directions that may be rotated in every round.
//
// Rotating m directions of length d costs O(m²d). Where d is large, they are held as QU for a few
// rounds: a new direction is one more row of U, and a rotation changes only the small Q. The
// product is written out once in kRounds, so a round costs O(md + m³).
#pragma once

#include "matrix.h"

namespace jaxsketch {

class Basis {
 public:
  static constexpr int kRounds = 16;

  Basis(const Matrix& directions, int most_rows, bool defers)
      : directions_(directions),
        size_(directions.rows),
        dim_(directions.columns),
        room_(defers ? size_ + kRounds : 0),
        rows_(room_, dim_),
        mixing_(defers ? size_ : 0, room_),
        products_(most_rows, room_),
        rotated_(size_, defers ? room_ : std::min(dim_, kStrip)),
        squared_lengths_(size_) {}

  // Writes out any rotations that wait.
  void apply_rotations() {
    if (used_ == 0) return;
    multiply(mixing_, rows_.top(used_), directions_);
    used_ = 0;
  }

  // The coordinates of `rows` along the first `count` directions, followed by zeros.
  void project(const Matrix& rows, int count, const Matrix& out) const {
    if (used_ == 0) return multiply_by_transpose(rows, directions_.top(count), out);
    const Matrix products = products_.top(rows.rows).left(used_);
    multiply_by_transpose(rows, rows_.top(used_), products);
    multiply_by_transpose(products, mixing_.top(count), out);
  }

  // The vectors that have these coordinates along the first `count` directions.
  void combine(const Matrix& coordinates, int count, const Matrix& out, Into into) const {
    if (used_ == 0) return multiply(coordinates, directions_.top(count), out, into);
    multiply(coordinates, mixing_.top(count).left(used_), products_);
    multiply(products_.top(coordinates.rows), rows_.top(used_), out, into);
  }

  void replace(int index, const float* direction) {
    if (room_ == 0) return copy(as_row(direction, dim_), directions_.row(index));
    if (used_ == room_) apply_rotations();
    start_deferring();
    copy(as_row(direction, dim_), rows_.row(used_));
    mixing_.row(index).clear();
    mixing_[index][used_++] = 1;
  }

  // Takes the columns of `vectors`, which are changed, as the coordinates of the new directions.
  void rotate(const Matrix& vectors) {
    if (room_ > 0) start_deferring();
    const Matrix held = used_ == 0 ? directions_ : mixing_.left(used_);
    row_dots(held, held, squared_lengths_);
    for (int i = 0; i < size_; ++i) {
      // Rounding changes a direction's length, and long rows would then get residuals.
      const float excess = squared_lengths_[i] - 1;
      if (abs(excess) > 2 * kEpsilon) scale(vectors[i], 1 - excess / 2, size_);
    }
    transform(transposed(vectors), held);
  }

  // Replaces the first rows of `matrix` by `left` times all its rows, a strip at a time.
  void transform(const Left& left, const Matrix& matrix) const {
    for (int j = 0; j < matrix.columns; j += padded(rotated_.columns)) {
      const int width = std::min(padded(rotated_.columns), matrix.columns - j);
      multiply(left, matrix.right_of(j).left(width), rotated_);
      copy(rotated_.top(left.rows).left(width), matrix.right_of(j));
    }
  }

  // One Newton–Schulz step on the first `count` directions, which squares a small drift.
  void orthonormalise(int count) {
    apply_rotations();
    const Matrix directions = directions_.top(count);
    const Storage drift(count, count);
    multiply_by_transpose(directions, directions, drift);
    for (int i = 0; i < count; ++i) {
      drift[i][i] -= 1;
      scale(drift[i], 0.5F, count);
    }
    for (int j = 0; j < dim_; j += padded(rotated_.columns)) {
      const Matrix strip =
          directions.right_of(j).left(std::min(padded(rotated_.columns), dim_ - j));
      multiply(drift, strip, rotated_);
      for (int i = 0; i < count; ++i) add_multiple(strip[i], -1, rotated_[i], strip.columns);
    }
  }

 private:
  static constexpr int kStrip = 64;

  void start_deferring() {
    if (used_ > 0) return;
    copy(directions_, rows_);
    mixing_.clear();
    for (int i = 0; i < size_; ++i) mixing_[i][i] = 1;
    used_ = size_;
  }

  const Matrix& directions_;
  const int size_;
  const int dim_;
  const int room_;
  int used_ = 0;    // The rows of U. While it is 0, `directions_` is up to date.
  Storage rows_;    // U
  Storage mixing_;  // Q
  Storage products_;
  Storage rotated_;
  Vector squared_lengths_;
};

}  // namespace jaxsketch
