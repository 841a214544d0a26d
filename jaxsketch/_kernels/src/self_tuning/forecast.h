// What a model expects of a round's arms. See `estimators/_self_tuning/_forecast.py`.
#pragma once

#include "rest.h"

namespace jaxsketch::self_tuning {

class Forecast {
 public:
  static constexpr int kMostArms = 64;  // That are projected, or drawn, together.

  Forecast(const Model& model, const Rest* rest, const Shape& shape)
      : model_(model),
        regression_(model.regression),
        rest_(rest),
        most_(std::min(shape.arms, kMostArms)),
        width_(rest == nullptr || shape.entries > regression_.dim / most_ ? regression_.dim
                                                                          : most_ * shape.entries),
        centred_(most_, width_),
        scaled_(most_, width_),
        products_(most_, regression_.size),
        whitened_(most_, regression_.size),
        numbers_(kNumbers, most_),
        covariance_(shape.is_thompson ? 2 * most_ : 0, most_),
        places_(rest == nullptr ? 0 : regression_.dim, -1),
        common_(1, rest == nullptr ? 0 : regression_.dim),
        loadings_(rest == nullptr ? 0 : width_, regression_.size),
        others_(rest == nullptr ? 0 : most_ + 3, shape.entries),
        hashed_(rest != nullptr && shape.is_thompson ? most_ : 0, kBuckets) {}

  // Finds the means and leverages of `count` arms from `first` on. Both leave out the intercept.
  void project(const Arms& arms, int first, int count, float* means, float* leverages) {
    count_ = count;
    if (rest_ == nullptr) {
      place_dense(arms, first);
    } else {
      place_sparse(arms, first);
    }
    regression_.whiten(products_.top(count), whitened_);
    for (int k = 0; k < count; ++k) {
      const Projection found =
          regression_.projection(whitened_[k], numbers_[kWhole][k], numbers_[kExpected][k]);
      means[k] = found.mean;
      leverages[k] = found.leverage + numbers_[kUnslotted][k];
    }
  }

  float* whitened(int place) const { return whitened_[place]; }

  // Gives white noise the correlations of the projected arms' errors. These must be all the arms.
  void correlate(const Arms& arms, const float* noise, float* out) const {
    const Matrix covariance = covariance_.top(count_);
    const Matrix part = covariance_.below(most_).top(count_);
    const auto add = [&](float sign, const Matrix& a, const Matrix& b) {
      multiply_by_transpose(a.top(count_), b.top(count_), part);
      for (int k = 0; k < count_; ++k) add_multiple(covariance[k], sign, part[k], count_);
    };
    multiply_by_transpose(scaled_.top(count_).left(columns_), centred_.top(count_), covariance);
    if (rest_ != nullptr) {
      hash(arms);
      add(1, hashed_, hashed_);
    }
    float* margins = numbers_[kMargins];
    for (int k = 0; k < count_; ++k) {
      for (int i = 0; i <= k; ++i) covariance[k][i] += common_whole_;
      // Arms that are alike make the matrix singular, so it gets a margin above its rounding.
      const float prior = covariance[k][k];
      margins[k] = std::isfinite(prior) ? 4 * static_cast<float>(count_) * kEpsilon * prior : 0;
    }
    add(-1, whitened_, whitened_);
    for (int k = 0; k < count_; ++k) {  // Cholesky's factor, a row at a time.
      float* row = covariance[k];
      float held = 0;
      float error = 0;
      for (int i = 0; i < k; ++i) {
        for (int l = 0; l < i; ++l) row[i] -= row[l] * covariance[i][l];
        row[i] = margins[k] > 0 && margins[i] > 0 ? row[i] / covariance[i][i] : 0;
        held += square(row[i]);
        error += row[i] * noise[i];
      }
      row[k] = margins[k] > 0 ? sqrt(max(row[k] + margins[k] - held, margins[k] / 4)) : 1;
      out[k] = (error + row[k] * noise[k]) / sqrt(held + square(row[k]));
    }
  }

 private:
  enum Number : uint8_t { kWhole, kExpected, kUnslotted, kMargins, kNumbers };
  static constexpr int kBuckets = 256;

  void place_dense(const Arms& arms, int first) {
    columns_ = regression_.dim;
    const float* centre = model_.centre;
    const float* carry = model_.centre_carry;
    const float* inverse = regression_.inverse;
    const float* weights = regression_.playing;
    for (int k = 0; k < count_; ++k) {
      float* gaps = centred_[k];
      float* scaled = scaled_[k];
      arms.copy_to(first + k, gaps);
      Vec whole{};
      Vec expected{};
      for (int j = 0; j < columns_; j += kLanes) {
        const Vec gap = load(gaps + j) - load(centre + j) - load(carry + j);
        const Vec solved = gap * load(inverse + j);
        store(gaps + j, gap);
        store(scaled + j, solved);
        whole += solved * gap;
        expected += gap * load(weights + j);
      }
      numbers_[kWhole][k] = sum(whole);
      numbers_[kExpected][k] = sum(expected);
    }
    multiply(scaled_.top(count_), regression_.loadings.left(regression_.used()), products_);
  }

  // Only the slots that some arm touches are laid out for each arm. In all the others, every arm
  // lies at minus the centre, so one product serves them all, and no difference can cancel.
  void place_sparse(const Arms& arms, int first) {
    centred_.top(count_).left(std::min(columns_, width_)).clear();
    touched_.clear();
    for (int k = 0; k < count_; ++k) split(arms, first + k, k);
    columns_ = static_cast<int>(touched_.size());

    const int slots = regression_.dim;
    float* common = common_[0];
    for (int j = 0; j < slots; j += kLanes) {
      store(common + j, -load(model_.centre + j) - load(model_.centre_carry + j));
    }
    for (const int slot : touched_) common[slot] = 0;
    const float expected = dot(common, regression_.playing, slots);
    common_whole_ = sum_over(slots, [&](int j) {
      const Vec gap = load(common + j);
      store(common + j, gap * load(regression_.inverse + j));
      return gap * load(common + j);
    });
    const Matrix loadings = regression_.loadings.left(regression_.used());
    multiply(common_, loadings, products_);
    for (int k = 0; k < count_; ++k) {
      if (k > 0) copy(products_.top(1), products_.row(k));
      numbers_[kWhole][k] = common_whole_;
      numbers_[kExpected][k] += expected;
      scaled_.row(k).left(columns_).clear();
    }

    for (int place = 0; place < columns_; ++place) {
      const int slot = touched_[place];
      places_[slot] = -1;
      copy(loadings.row(slot), loadings_.row(place));
      for (int k = 0; k < count_; ++k) {
        const float gap = centred_[k][place] - model_.centre[slot] - model_.centre_carry[slot];
        centred_[k][place] = gap;
        scaled_[k][place] = gap * regression_.inverse[slot];
        numbers_[kWhole][k] += gap * scaled_[k][place];
        numbers_[kExpected][k] += gap * regression_.playing[slot];
      }
    }
    multiply(scaled_.top(count_), loadings_.top(columns_).left(loadings.columns), products_,
             Into::kAdd);
  }

  // Lays out an arm's entries that have a slot, and sums up those that have none.
  void split(const Arms& arms, int arm, int k) {
    const int choice = regression_.choice();
    float* values = others_[k];
    float* squares = others_[most_];
    float* largest = others_[most_ + 1];
    float* weights = others_[most_ + 2];
    const ptrdiff_t offset = arms.offset(arm);
    const ptrdiff_t next = arms.offset(std::min(arm + 1, arms.count - 1));
    arms.copy_to(arm, values);
    for (int i = 0; i < arms.entries; ++i) {
      rest_->prefetch(rest_->column_at(arms, next + i));
      const int column = rest_->column_at(arms, offset + i);
      const Column known = rest_->read(column);
      squares[i] = known.size.squares;
      largest[i] = known.size.largest;
      weights[i] = known.weights[choice];
      const int slot = rest_->slot_of(column);
      if (slot == regression_.dim || values[i] == 0) continue;
      if (places_[slot] < 0) {
        places_[slot] = static_cast<int>(touched_.size());
        touched_.push_back(slot);
      }
      centred_[k][places_[slot]] += std::exchange(values[i], 0);
    }
    numbers_[kExpected][k] = dot(values, weights, arms.entries) + rest_->levels[choice];
    numbers_[kUnslotted][k] = sum_over(arms.entries, [&](int i) {
      const Magnitude<Vec> size{load(squares + i), load(largest + i)};
      const Vec ridge = size.ridge(model_.units.scales, regression_.decay);
      const Vec whitened = load(values + i) / sqrt(kGrid[choice] * ridge + size.squares);
      store(values + i, whitened);
      return square(whitened);
    });
  }

  // Hashes the entries that have no slot into buckets, which keeps their products on average.
  void hash(const Arms& arms) const {
    hashed_.clear();
    for (int k = 0; k < count_; ++k) {
      const int32_t* columns = arms.columns + arms.offset(k);
      for (int i = 0; i < arms.entries; ++i) {
        const uint32_t bits = mix(1, columns[i]);
        hashed_[k][bits % kBuckets] += (bits >> 31) != 0 ? -others_[k][i] : others_[k][i];
      }
    }
  }

  const Model& model_;
  const Regression& regression_;
  const Rest* rest_;
  const int most_;
  const int width_;
  int count_ = 0;    // The arms that were last projected,
  int columns_ = 0;  // and how many columns were laid out for them.
  Storage centred_;
  Storage scaled_;
  Storage products_;
  Storage whitened_;
  Storage numbers_;
  Storage covariance_;

  // For sparse arms.
  std::vector<int> touched_;  // The slots that are laid out,
  std::vector<int> places_;   // and the place of each slot among them, or -1.
  float common_whole_ = 0;
  Storage common_;
  Storage loadings_;
  Storage others_;
  Storage hashed_;
};

}  // namespace jaxsketch::self_tuning
