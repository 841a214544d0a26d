// A stretch of rounds of ridge regression at a small d, with a run in each lane.
#pragma once

#include <memory>

#include "../play.h"
#include "exact.h"
#include "frequent_directions.h"

namespace jaxsketch::lanes {

class Ridge {
 public:
  // Whether lanes can play this call's stretch, and would be the faster way.
  static bool suits(const Call& call, const Shape& shape) {
    const bool is_plain = !call.has("prior_mean") && !call.has("sketch.buffer.rows");
    const bool is_small = shape.dim <= kMostColumns && shape.arms <= kMostArms;
    return is_plain && is_small && call.runs() >= kLanes && call.is_shared("clock") &&
           call.is_shared("period");
  }

  Ridge(const Call& call, const Shape& shape, const Stretch& stretch)
      : stretch_(stretch),
        dim_(shape.dim),
        count_(shape.arms),
        state_(call),
        sum_(state_.vector("reward_sum", dim_).data),
        carry_(state_.vector("reward_carry", dim_).data),
        information_(state_.vector("information", 2).data),
        round_(state_.integer("round")),
        beta_(state_.real("beta")),
        deferred_(call.optional<int32_t>("sketch.deferred.pending")),
        rows_(count_ + 2, dim_),
        played_(1, dim_),
        answers_(2, padded(count_)),
        scores_(kLanes, count_),
        zeros_(dim_) {
    if (call.has("sketch.factor")) {
      sketch_ = std::make_unique<Exact>(state_, shape);
    } else {
      sketch_ = std::make_unique<FrequentDirections>(state_, shape);
    }
  }

  // Only a run on its own can apply the updates that the JAX form has left waiting.
  bool can_play(int64_t run) const {
    return deferred_.of(run) == nullptr || *deferred_.of(run) == 0;
  }

  // A run may fill several lanes.
  void play(const Each<int64_t>& runs, const Each<Arms>& tables) {
    Each<Rounds> rounds;
    for (int lane = 0; lane < kLanes; ++lane)
      rounds[lane] = stretch_.open(runs[lane], tables[lane]);
    state_.load(runs);
    sketch_->begin();
    for (int t = rounds[0].begin; t < rounds[0].end; ++t) {
      for (Rounds& own : rounds) own.offer(t);
      const Ints has_fault = score(rounds, t);
      Ints action{};
      Ints counts{};
      Vec reward{};
      for (int lane = 0; lane < kLanes; ++lane) {
        const Outcome outcome =
            rounds[lane].choose(t, scores_[lane], has_fault[lane] != 0, round_[lane] < 0);
        action[lane] = outcome.action;
        counts[lane] = outcome.is_shown ? -1 : 0;
        reward[lane] = outcome.reward;
      }
      learn(action, reward, counts);
      if (rounds[0].ends_block()) sketch_->compact();
    }
    state_.store(runs);
  }

 private:
  static constexpr int kMostColumns = 64;  // Beyond it, the states of a group outgrow the cache.
  static constexpr int kMostArms = 64;

  // Writes each run's scores, with NaN for those that are not finite, and says who has any such.
  Ints score(const Each<Rounds>& rounds, int t) {
    Each<float*> places;
    for (int k = 0; k < count_; ++k) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const Arms& arms = rounds[lane].arms;
        places[lane] = arms.allows(k) ? const_cast<float*>(arms.table + arms.offset(k)) : zeros_;
      }
      gather(places, 0, dim_, rows_[k]);
    }
    std::copy_n(sum_, dim_, rows_[count_]);
    Vec* scores = answers_[0];
    Vec* squared_widths = answers_[1];
    const bool samples = rounds[0].noise(t) != nullptr;
    if (samples) {
      for (int lane = 0; lane < kLanes; ++lane) places[lane] = rounds[lane].noise(t);
      gather(places, 0, dim_, rows_[count_ + 1]);
      sketch_->sample(rows_.part(count_, 0, 2, dim_), beta_, played_);
      multiply(played_, rows_.top(count_).transposed(), answers_);
    } else {
      sketch_->measure(rows_.top(count_ + 1), scores, squared_widths);
    }
    Ints has_fault{};
    for (int k = 0; k < count_; ++k) {
      const Ints is_usable = abs(scores[k]) < kInfinity;
      const Vec whole = samples ? scores[k] : scores[k] + beta_ * sqrt(squared_widths[k]);
      scores[k] = where(is_usable, whole, kNaN);
      has_fault |= ~is_usable;
    }
    for (int lane = 0; lane < kLanes; ++lane) places[lane] = scores_[lane];
    scatter(scores, padded(count_), places, 0);
    return has_fault;
  }

  void learn(Ints action, Vec reward, Ints counts) {
    const Vec* row = played_[0];
    pick(rows_.top(count_), action, counts, played_[0]);
    for (int j = 0; j < dim_; ++j) compensated_add(sum_[j], carry_[j], reward * row[j]);
    compensated_add(information_[0], information_[1],
                    log1p(sketch_->append(played_, action, counts)));
    const Ints is_invalid = (round_ < 0) | ~(abs(reward) < kInfinity);
    const Ints next = is_invalid | (round_ - (round_ < INT32_MAX));
    round_ = counts ? next : round_;
  }

  const Stretch& stretch_;
  const int dim_;
  const int count_;
  State state_;
  Vec* const sum_;
  Vec* const carry_;
  Vec* const information_;
  Ints& round_;
  const Vec& beta_;
  const Array<int32_t> deferred_;
  std::unique_ptr<Sketch> sketch_;
  Storage rows_;  // The arms, the sum b, and any noise.
  Storage played_;
  Storage answers_;
  jaxsketch::Storage scores_;
  Vector zeros_;
};

}  // namespace jaxsketch::lanes
