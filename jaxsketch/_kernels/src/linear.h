// The estimators that hold a sketch. See `estimators/ridge.py`, `recursive.py` and `revisiting.py`.
#pragma once

#include <memory>

#include "blocked_directions.h"
#include "exact.h"
#include "frequent_directions.h"

namespace jaxsketch {

class Linear : public Estimator {
 public:
  void begin() override {
    sketch_->begin();
    projected_ = 0;
  }
  void finish() override { sketch_->finish(); }
  int pending() const override { return sketch_->pending(); }
  void compact() override { sketch_->compact(); }
  int noise_length() const override { return dim_; }

 protected:
  static constexpr int kMostArms = 32;  // That are projected together.

  Linear(State& state, const Shape& shape, bool refines)
      : Estimator(state.integer("round")),
        dim_(shape.dim),
        rows_(std::min(shape.arms, kMostArms) + 1, dim_),
        squared_widths_(rows_.rows),
        products_(rows_.rows),
        solved_(dim_) {
    Call::check(shape.entries == dim_, "table");
    if (state.call().has("sketch.factor")) {
      sketch_ = std::make_unique<Exact>(state, shape, rows_.rows);
    } else if (state.call().has("sketch.buffer.rows")) {
      sketch_ = std::make_unique<BlockedDirections>(state, shape, rows_.rows, refines);
    } else {
      sketch_ = std::make_unique<FrequentDirections>(state, shape, rows_.rows);
    }
  }

  // Copies the arms from `first` on, as many as fit.
  Matrix gather(const Arms& arms, int first, int most = kMostArms) {
    const int count = std::min(most, arms.count - first);
    for (int k = 0; k < count; ++k) arms.copy_to(first + k, rows_[k]);
    first_ = first;
    projected_ = 0;
    return rows_.top(count);
  }

  // Finds the squared widths of gathered arms and, if a vector b is given, their x'V⁻¹b.
  void measure(const Matrix& gathered, const float* vector) {
    if (vector != nullptr) copy(as_row(vector, dim_), rows_.row(gathered.rows));
    sketch_->project(rows_.top(gathered.rows + (vector != nullptr ? 1 : 0)));
    sketch_->measure(squared_widths_, vector != nullptr ? static_cast<float*>(products_) : nullptr);
    projected_ = gathered.rows;
  }

  // The place of an arm among the projected rows. It is projected now if it is not among them.
  int place_of(const Arms& arms, int arm) {
    if (arm < first_ || arm >= first_ + projected_) measure(gather(arms, arm, 1), nullptr);
    projected_ = 0;
    return arm - first_;
  }

  void multiply_arms(const Arms& arms, const float* weights, float* out) {
    for (int k = 0; k < arms.count; k += kMostArms) times_vector(gather(arms, k), weights, out + k);
  }

  const int dim_;
  std::unique_ptr<Sketch> sketch_;
  Storage rows_;
  Vector squared_widths_;
  Vector products_;
  Vector solved_;

 private:
  int first_ = 0;
  int projected_ = 0;
};

class Ridge final : public Linear {
 public:
  Ridge(State& state, const Shape& shape)
      : Linear(state, shape, true),
        sum_(state.vector("reward_sum", dim_)),
        carry_(state.vector("reward_carry", dim_)),
        information_(state.reals("information", {2})),
        prior_(state.call().has("prior_mean") ? &state.vector("prior_mean", dim_) : nullptr) {}

  void believe(const Arms& arms, float* means, float* widths) override {
    for (int first = 0; first < arms.count; first += kMostArms) {
      const Matrix rows = measure_means(arms, first, means + first);
      for (int k = 0; k < rows.rows; k += kLanes) {
        store(widths + first + k, sqrt(load(squared_widths_ + k)));
      }
    }
  }

  void predict(const Arms& arms, float* means, float* widths) override {
    believe(arms, means, widths);
  }

  void sample(const Arms& arms, const float* noise, float beta, float* scores) override {
    if (!sketch_->needs_products()) {
      sketch_->project(as_row(sum_, dim_));
      sketch_->solve_with_sample(0, noise, beta, solved_);
      if (prior_ != nullptr) add_multiple(solved_, 1, *prior_, dim_);
      return multiply_arms(arms, solved_, scores);
    }
    as_row(solved_, dim_).clear();
    sketch_->add_sample(noise, beta, solved_);
    for (int first = 0; first < arms.count; first += kMostArms) {
      const Matrix rows = measure_means(arms, first, scores + first);
      times_vector(rows, solved_, products_);
      add_multiple(scores + first, 1, products_, rows.rows);
    }
  }

  void append(const Arms& arms, int action, float reward) override {
    const int place = place_of(arms, action);
    const float* row = rows_[place];
    const float target = reward - (prior_ == nullptr ? 0 : dot(row, *prior_, dim_));
    for (int j = 0; j < dim_; j += kLanes) {
      Vec total = load(sum_ + j);
      Vec carry = load(carry_ + j);
      compensated_add(total, carry, target * load(row + j));
      store(sum_ + j, total);
      store(carry_ + j, carry);
    }
    compensated_add(information_[0], information_[1], std::log1p(squared_widths_[place]));
    sketch_->append(place);
    tick(std::isfinite(reward));
  }

 private:
  Matrix measure_means(const Arms& arms, int first, float* means) {
    const Matrix rows = gather(arms, first);
    measure(rows, sum_);
    copy(as_row(products_, rows.rows), as_row(means, rows.rows));
    if (prior_ != nullptr) {
      times_vector(rows, *prior_, products_);
      add_multiple(means, 1, products_, rows.rows);
    }
    return rows;
  }

  float* const& sum_;
  float* const& carry_;
  float* const& information_;
  float* const* prior_;
};

class Recursive final : public Linear {
 public:
  // If it `revisits`, the radius grows for an arm that has been neglected.
  Recursive(State& state, const Shape& shape, bool revisits)
      : Linear(state, shape, false), weights_(state.vector("weights", dim_)), revisits_(revisits) {}

  void predict(const Arms& arms, float* means, float* widths) override {
    for (int first = 0; first < arms.count; first += kMostArms) {
      const Matrix rows = gather(arms, first);
      measure(rows, nullptr);
      times_vector(rows, weights_, means + first);
      for (int k = 0; k < rows.rows; k += kLanes) {
        store(widths + first + k, sqrt(load(squared_widths_ + k)));
      }
    }
  }

  void believe(const Arms& arms, float* means, float* widths) override {
    predict(arms, means, widths);
    if (!revisits_) return;
    const float rarity = static_cast<float>(round_) / sketch_->effective_dimension();
    for (int k = 0; k < arms.count; k += kLanes) {
      const Vec width = load(widths + k);
      const Vec neglect = log(max(square(width) / (1 + square(width)) * rarity, 1.F));
      store(widths + k, width * sqrt(1 + kGrowth * neglect));
    }
  }

  void sample(const Arms& arms, const float* noise, float beta, float* scores) override {
    copy(as_row(weights_, dim_), as_row(solved_, dim_));
    sketch_->add_sample(noise, beta, solved_);
    multiply_arms(arms, solved_, scores);
  }

  void append(const Arms& arms, int action, float reward) override {
    const int place = place_of(arms, action);
    const float error = reward - dot(rows_[place], weights_, dim_);
    sketch_->solve(place, solved_);
    add_multiple(weights_, error / (1 + squared_widths_[place]), solved_, dim_);
    sketch_->append(place);
    tick(std::isfinite(reward));
  }

 private:
  static constexpr float kGrowth = 6;

  float* const& weights_;
  const bool revisits_;
};

}  // namespace jaxsketch
