// Frequent Directions with a shrink after every row, as in the paper.
#pragma once

#include "directions.h"
#include "secular.h"

namespace jaxsketch {

class FrequentDirections final : public Directions {
 public:
  FrequentDirections(State& state, const Shape& shape, int most_rows)
      : Directions(state, shape, most_rows, true),
        secular_(size_),
        vectors_(size_, size_),
        drift_(size_),
        along_(size_) {}

  void append(int row) override {
    extend(row, size_ - 1);
    const bool has_drift = find_drift(coordinates_, drift_);
    secular_.solve(values_, coordinates_, eigenvalues_, vectors_.data, vectors_.stride);
    keep_idle_directions();
    if (has_drift) undo_drift();
    basis_.rotate(vectors_);
    shrink();
    if (pending_ < INT32_MAX) ++pending_;
  }

  void compact() override {
    basis_.orthonormalise(size_);
    pending_ = 0;
  }

  float effective_dimension() const override {
    return dimension_of(values_, static_cast<float>(sketch_size_));
  }

 private:
  // The last direction was shrunk to nothing.
  int active() const override { return spans_everything() ? size_ : size_ - 1; }

  void whiten(const Matrix& coordinates, const Matrix& out) const override {
    for (int i = 0; i < size_; i += kLanes) {
      const Vec root = sqrt(load(h_diagonal_ + i));
      for (int k = 0; k < coordinates.rows; ++k) store(out[k] + i, root * load(coordinates[k] + i));
    }
  }

  void colour(const float* whitened, float* out) const override {
    whiten(as_row(whitened, size_), as_row(out, size_));
  }

  bool drop_drift(const float* coordinates, float beyond, float* whitened) const override {
    if (!only_drifts(coordinates, beyond)) return false;
    const float least = least_eigenvalue();
    for (int i = 0; i < size_; ++i) {
      if (is_empty(i, least)) whitened[i] = 0;
    }
    return true;
  }

  // If the row touches no empty direction, those stay as they are, and so gather no rounding.
  void keep_idle_directions() {
    const float least = least_eigenvalue();
    int first = size_;
    while (first > 0 && is_empty(first - 1, least)) {
      if (coordinates_[--first] != 0) return;
    }
    for (int i = first; i < size_; ++i) {
      eigenvalues_[i] = values_[i];
      vectors_.row(i).clear();
      for (int j = 0; j < size_; ++j) vectors_[j][i] = i == j ? 1 : 0;
    }
  }

  // A step of Kaczmarz's method, which turns the basis back onto the row.
  void undo_drift() {
    const float mass = squared_norm(coordinates_, size_);
    if (mass > 0) scale(drift_, 1 / mass, size_);
    multiply(as_row(coordinates_, size_), vectors_, as_row(along_, size_));
    for (int i = 0; i < size_; ++i) {
      add_multiple(vectors_[i], drift_[i], along_, size_);
      add_multiple(vectors_[i], -coordinates_[i], drift_, size_);
    }
  }

  Secular<float> secular_;
  Storage vectors_;
  Vector drift_;
  Vector along_;
};

}  // namespace jaxsketch
