// The estimator of `auto`. See `estimators/self_tuning.py` and `_self_tuning/_learning.py`.
#pragma once

#include <memory>

#include "forecast.h"

namespace jaxsketch::self_tuning {

class SelfTuning final : public Estimator {
 public:
  SelfTuning(State& state, const Shape& shape)
      : Estimator(state.integer("round")),
        arms_(shape.arms),
        model_(state),
        evidence_(state),
        pending_(state.integer("pending")),
        rest_(state.call().has("model.rest.slots")
                  ? std::make_unique<Rest>(state, model_, shape.dim)
                  : nullptr),
        prior_(state.call().has("prior_mean") ? &state.vector("prior_mean", shape.dim) : nullptr),
        forecast_(model_, rest_.get(), shape),
        numbers_(kNumbers, shape.arms),
        row_(model_.regression.dim),
        gap_(model_.regression.dim),
        centred_(model_.regression.dim) {
    const int dim = model_.regression.dim;
    Call::check(rest_ != nullptr || (shape.entries == dim && shape.dim == dim), "table");
  }

  void begin() override {
    model_.regression.find_playing_weights();
    projected_ = 0;
  }

  int pending() const override { return pending_; }

  int noise_length() const override {
    require(arms_ <= Forecast::kMostArms, "The kernel of auto_ts takes at most 64 arms.");
    return arms_ == 1 ? 1 : arms_ + 1;
  }

  void predict(const Arms& arms, float* means, float* widths) override {
    forecast(arms, means, widths);
    for (int k = 0; k < arms.count; ++k) means[k] += evidence_.rewards.mean;
  }

  void believe(const Arms& arms, float* means, float* widths) override {
    forecast(arms, means, numbers_[kWidths]);
    const Moments& wild = model_.wild;
    const float wild_mean = wild.mean - (wild.size > 0 ? evidence_.rewards.mean : 0);
    const float wild_width = 1 / sqrt(max(wild.size, kFewestRounds));
    const float noise = evidence_.noise(model_.regression.choice(), load<Sums>(model_.correction));
    // Until two rewards have differed, only the widths tell the arms apart.
    const bool has_no_noise = noise == 0 && (prior_ == nullptr || evidence_.rewards.size > 0);
    for (int k = 0; k < arms.count; k += kLanes) {
      const Vec mean = load(means + k);
      const Vec width = load(numbers_[kWidths] + k);
      const Ints is_wild = (width > kWildWidth) & (abs(mean + width) < kInfinity);
      const Vec narrowed = where(is_wild, wild_width, width);
      store(means + k, where(is_wild, wild_mean, mean) * (has_no_noise ? 0.F : 1.F));
      store(widths + k, narrowed * evidence_.radii(narrowed) * (has_no_noise ? 1 : noise));
    }
  }

  void sample(const Arms& arms, const float* noise, float beta, float* scores) override {
    float* bonuses = numbers_[kBonuses];
    float* errors = numbers_[kErrors];
    believe(arms, scores, bonuses);
    if (arms.count == 1) {
      scores[0] += beta * bonuses[0] * noise[0];
      return;
    }
    forecast_.correlate(arms, noise + 1, errors);
    for (int k = 0; k < arms.count; k += kLanes) {
      const Vec own = sqrt(load(numbers_[kLeverages] + k)) * load(errors + k);
      const Vec error = own + sqrt(intercept_variance()) * noise[0];
      const Vec share = load(bonuses + k) / load(numbers_[kWidths] + k);
      store(scores + k, load(scores + k) + beta * share * error);
    }
  }

  void append(const Arms& arms, int action, float reward) override {
    if (action < first_ || action >= first_ + projected_) {
      first_ = action;
      forecast_.project(arms, action, 1, numbers_[kErrors], numbers_[kLeverages]);
    }
    projected_ = 0;
    if (rest_ == nullptr) {
      arms.copy_to(action, row_);
    } else {
      rest_->admit(arms, action, row_);
    }
    // A new slot's row of B is zero, so the whitened part of the projection still holds.
    learn(forecast_.whitened(action - first_), reward - expected_by_prior(arms, action));
    pending_ = std::min(pending_, INT32_MAX - 1) + 1;
    tick(std::isfinite(reward) && arms.is_finite(action));
  }

  void compact() override {
    if (model_.forget_wild(evidence_) && rest_ != nullptr) rest_->forget_weights();
    refresh_units();
    evidence_.forget_wild();
    const float* columns = model_.units.scales.columns;
    const Sums found = model_.regression.refit(columns);
    auto correction = load<Sums>(model_.correction);
    correction.squares += found.squares - std::exchange(model_.provisional, 0);
    correction.logs += found.logs;
    store(model_.correction, correction);
    model_.regression.choose(evidence_.choice(correction));
    if (rest_ != nullptr) rest_->make_room();
    model_.regression.factorise(columns);
    pending_ = 0;
  }

 private:
  enum Number : uint8_t { kLeverages, kWidths, kBonuses, kErrors, kNumbers };
  static constexpr float kFewestRounds = 1e-4F;
  static constexpr float kWildWidth = 300;

  float intercept_variance() const { return 1 / max(model_.seen, kFewestRounds); }

  void refresh_units() {
    if (rest_ == nullptr) return model_.units.refresh();
    model_.units.refresh(rest_->squares, model_.regression.diagonal);
  }

  float expected_by_prior(const Arms& arms, int arm) const {
    if (prior_ == nullptr || !arms.allows(arm)) return 0;
    const ptrdiff_t offset = arms.offset(arm);
    float total = 0;
#pragma omp simd reduction(+ : total)
    for (int i = 0; i < arms.entries; ++i) {
      const int column = rest_ == nullptr ? i : rest_->column_at(arms, offset + i);
      total += arms.table[offset + i] * (*prior_)[column];
    }
    return total;
  }

  // The means are counted from the mean reward, and the widths are in units of the noise.
  void forecast(const Arms& arms, float* means, float* widths) {
    float* leverages = numbers_[kLeverages];
    for (int first = 0; first < arms.count; first += Forecast::kMostArms) {
      first_ = first;
      projected_ = std::min(Forecast::kMostArms, arms.count - first);
      forecast_.project(arms, first, projected_, means + first, leverages + first);
    }
    const float level = model_.seen > 0 ? -model_.gap_to_level(evidence_.rewards.mean) : 0;
    for (int k = 0; k < arms.count; ++k) {
      means[k] += level + expected_by_prior(arms, k);
      // Before two rows have differed there is no unit, and any other arm would set it.
      if (!model_.units.scales.are_known()) {
        leverages[k] *= ratio(model_.seen > 0 ? 1.F : 0.F, kGrid[0] * leverages[k]);
      }
      widths[k] = sqrt(leverages[k] + intercept_variance());
    }
  }

  // Learns that `row_` paid `reward`, unless it is wild.
  void learn(float* whitened, float reward) {
    Regression& regression = model_.regression;
    const int dim = regression.dim;
    const float scale = sqrt(model_.seen / (model_.seen + 1));  // That of Welford's method.
    const float whole = sum_over(dim, [&](int j) {
      const Vec gap = model_.gap_to_centre(row_, j);
      store(gap_ + j, gap);
      store(centred_ + j, scale * gap);
      return gap * load(regression.inverse + j) * gap;
    });
    auto [length, known_length] = model_.units.lengths(gap_);
    if (rest_ != nullptr) known_length += rest_->known_length();
    const Units::Verdict verdict = model_.units.screen(row_, known_length, model_.seen);
    reward = evidence_.truncated(reward);
    if (verdict == Units::Verdict::kWild) return model_.wild.add(reward);

    const float reward_gap = model_.gap_to_level(reward);
    const float expected = dot(gap_, regression.playing, dim);
    const auto [squared_error, novelty] =
        regress(regression.projection(whitened, whole, expected), reward_gap, scale);
    // The shared evidence must not get what a wild reward has done to this model.
    Sums more{};
    if (evidence_.late_truncation(model_.level, model_.seen).first == 1) {
      const float term = min(squared_error, 16 * (square(reward_gap) + evidence_.rewards.variance));
      more = load<Sums>(model_.correction);
      more.squares += term;
      model_.provisional += term;
      store(model_.correction, Sums{});
    }
    evidence_.record(reward, novelty, scale > 0, more);
    model_.units.add(row_, centred_, novelty, verdict == Units::Verdict::kChangeOfScale);
    model_.recentre(gap_, reward_gap);
    if (model_.units.are_stale(length)) {
      refresh_units();
      regression.factorise(model_.units.scales.columns);
    }
  }

  // One step of recursive least squares. Returns e² / v and (v - 1) / v, for its error e.
  std::pair<float, float> regress(Projection projection, float reward_gap, float scale) {
    Regression& regression = model_.regression;
    const int choice = regression.choice();
    projection.mean *= scale;
    projection.leverage *= square(scale);
    jaxsketch::scale(projection.whitened, scale, regression.size);
    if (!model_.units.scales.are_known()) {  // This row is about to have length 1.
      projection.leverage = is_zero(as_row(centred_, regression.dim)) ? 0 : 1 / kGrid[kUsual];
    }
    auto targets = filled<Ridges>(scale * reward_gap);
    Ridges others{};
    Ridges errors = targets - projection.mean;
    if (rest_ != nullptr) {
      others = rest_->meet(scale);
      targets -= scale * rest_->expected();
      const Ridges expected = regression.expected(centred_);
      errors = targets - projection.mean - (expected - expected[choice]);
    }
    const Ridges variances = 1 + projection.leverage + others;
    const float novelty = 1 - 1 / variances[choice];
    if (rest_ != nullptr) rest_->learn(errors / variances, scale, novelty);
    if (scale > 0) regression.add(centred_, projection, targets, others);
    return {square(errors[choice]) / variances[choice], novelty};
  }

  const int arms_;
  Model model_;
  Evidence evidence_;
  int32_t& pending_;
  std::unique_ptr<Rest> rest_;  // Null for dense arms.
  float* const* prior_;

  Forecast forecast_;
  int first_ = 0;      // The first of the arms that `forecast_` holds,
  int projected_ = 0;  // and their number.
  Storage numbers_;
  Vector row_;
  Vector gap_;
  Vector centred_;
};

}  // namespace jaxsketch::self_tuning
