// One thread's estimator and scratch memory, with which it serves the runs of a call in turn.
#pragma once

#include <functional>
#include <memory>

#include "lanes/ridge.h"
#include "linear.h"
#include "play.h"
#include "self_tuning/estimator.h"

namespace jaxsketch {

struct Request {
  std::string_view operation;
  std::string_view estimator;
  int64_t dim;
  bool is_thompson;
};

class Worker {
 public:
  Worker(const Call& call, const Request& request)
      : call_(call),
        shape_(shape_of(call, request)),
        state_(call, shape_.rounds < kRoundsWorthACopy),
        estimator_(make_estimator(request.estimator)) {
    if (request.operation != "compact") {
      table_rows_ = call.length("table");
      Call::check(table_rows_ >= 1, "table");
      table_ = call.input<float>("table", {table_rows_, shape_.entries});
      if (call.has("model.rest.slots")) {
        columns_ = call.input<int32_t>("columns", {table_rows_, shape_.entries});
      }
    }
    operation_ = prepare(request.operation);
    if (group_size(call, request) > 1)
      lanes_ = std::make_unique<lanes::Ridge>(call, shape_, *stretch_);
  }

  // How many runs of this call are best served together.
  static int group_size(const Call& call, const Request& request) {
    const bool plays_ridge = request.operation == "play" && request.estimator == "ridge";
    return plays_ridge && lanes::Ridge::suits(call, shape_of(call, request)) ? kLanes : 1;
  }

  void serve(int64_t first, int count) {
    lanes::Each<int64_t> runs;
    lanes::Each<Arms> tables;
    int used = 0;
    for (int64_t run = first; run < first + count; ++run) {
      if (lanes_ == nullptr || !lanes_->can_play(run)) {
        serve_alone(run);
        continue;
      }
      std::fill(runs.begin() + used, runs.end(), run);
      std::fill(tables.begin() + used++, tables.end(), table_of(run));
    }
    if (used > 0) lanes_->play(runs, tables);
  }

 private:
  using Operation = std::function<void(int64_t run, const Arms& arms)>;

  static constexpr int kRoundsWorthACopy = 8;  // A copy's rows are laid out to suit the cache.

  Arms table_of(int64_t run) const {
    Arms arms;
    arms.table = table_.of(run);
    arms.columns = columns_.of(run);
    arms.table_rows = table_rows_;
    arms.entries = shape_.entries;
    arms.count = shape_.arms;
    return arms;
  }

  void serve_alone(int64_t run) {
    if (is_idle_ && is_idle_(run)) return;
    state_.load(run);
    estimator_->begin();
    operation_(run, table_of(run));
    estimator_->finish();
    state_.store();
  }

  static Shape shape_of(const Call& call, const Request& request) {
    require(request.dim >= 1 && request.dim <= (1 << 30), "The dimension is out of range.");
    const int dim = static_cast<int>(request.dim);
    Shape shape{dim, 1, dim, 1, request.is_thompson};
    if (request.operation == "compact") return shape;
    shape.entries = call.length("table", 1);
    shape.arms = call.length("table");
    if (request.operation == "play") {
      shape.rounds = call.length("rewards");
      shape.arms = call.length("rewards", 1);
    }
    require(shape.arms >= 1 && shape.entries >= 1, "A round needs an arm, with an entry.");
    return shape;
  }

  std::unique_ptr<Estimator> make_estimator(std::string_view name) {
    if (name == "self_tuning") return std::make_unique<self_tuning::SelfTuning>(state_, shape_);
    if (name == "ridge") return std::make_unique<Ridge>(state_, shape_);
    require(name == "recursive" || name == "revisiting", "There is no such estimator.");
    return std::make_unique<Recursive>(state_, shape_, name == "revisiting");
  }

  Operation prepare(std::string_view name) {
    if (name == "believe") return answer(&Estimator::believe);
    if (name == "predict") return answer(&Estimator::predict);
    if (name == "sample") return sample();
    call_.output<int32_t>("round");  // The other operations write the state.
    if (name == "learn") return learn();
    if (name == "compact") return [this](int64_t, const Arms&) { estimator_->compact(); };
    require(name == "play", "There is no such operation.");
    stretch_ = std::make_unique<Stretch>(call_, shape_, *estimator_);
    return [this](int64_t run, const Arms& arms) { stretch_->play(run, arms); };
  }

  Operation answer(void (Estimator::*method)(const Arms&, float*, float*)) {
    const auto means = call_.output<float>("mean", {shape_.arms});
    const auto widths = call_.output<float>("width", {shape_.arms});
    return [this, method, means, widths](int64_t run, const Arms& arms) {
      (*estimator_.*method)(arms, answers_[0], answers_[1]);
      std::copy_n(answers_[0], arms.count, means.of(run));
      std::copy_n(answers_[1], arms.count, widths.of(run));
    };
  }

  Operation sample() {
    require(shape_.is_thompson, "This policy does not sample.");
    const int length = estimator_->noise_length();
    const auto noise = call_.input<float>("noise", {length});
    const auto beta = call_.input<float>("beta");
    const auto scores = call_.output<float>("scores", {shape_.arms});
    auto draw = std::make_shared<Vector>(length);
    return [this, length, noise, beta, scores, draw](int64_t run, const Arms& arms) {
      copy_padded(noise.of(run), length, *draw);
      estimator_->sample(arms, *draw, *beta.of(run), answers_[0]);
      std::copy_n(answers_[0], arms.count, scores.of(run));
    };
  }

  // Learns the only arm, and compacts if `period` is above 0 and that many rows are pending.
  Operation learn() {
    const auto reward = call_.input<float>("reward");
    const auto counts = call_.input<uint8_t>("counts");
    const auto period = call_.input<int32_t>("period");
    is_idle_ = [reward, counts, period](int64_t run) {
      return *counts.of(run) == 0 && std::isfinite(*reward.of(run)) && *period.of(run) <= 0;
    };
    return [this, reward, counts, period](int64_t run, const Arms& arms) {
      if (*counts.of(run) != 0) {
        estimator_->append(arms, 0, *reward.of(run));
      } else if (!std::isfinite(*reward.of(run))) {
        estimator_->tick(false);
      }
      if (*period.of(run) > 0 && estimator_->pending() >= *period.of(run)) estimator_->compact();
    };
  }

  const Call& call_;
  const Shape shape_;
  State state_;
  std::unique_ptr<Estimator> estimator_;
  Storage answers_{2, shape_.arms};
  int table_rows_ = 0;
  Array<float> table_;
  Array<int32_t> columns_;
  std::function<bool(int64_t run)> is_idle_;  // Such a run's state need not even be loaded.
  Operation operation_;
  std::unique_ptr<Stretch> stretch_;
  std::unique_ptr<lanes::Ridge> lanes_;
};

}  // namespace jaxsketch
