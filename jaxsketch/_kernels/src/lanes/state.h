// The working copy of the states of a group of runs, and what is asked of their sketch.
#pragma once

#include <deque>

#include "../call.h"
#include "matrix.h"

namespace jaxsketch::lanes {

// As `jaxsketch::State`, with a run in each lane.
class State {
 public:
  explicit State(const Call& call) : call_(call) {}

  const Call& call() const { return call_; }

  Vec& real(std::string_view name) { return *add(call_.input<float>(name), 1, 1, 1).data; }

  Ints& integer(std::string_view name) {
    return integers_.emplace_back(Integer{call_.input<int32_t>(name), Ints{}}).values;
  }

  const Matrix& vector(std::string_view name, int length) {
    return add(call_.input<float>(name, {length}), 1, length, length);
  }

  // Only the first `used` columns are copied.
  const Matrix& matrix(std::string_view name, int rows, int columns, int used) {
    Call::check(used <= columns, name);
    return add(call_.input<float>(name, {rows, columns}), rows, columns, used);
  }

  void load(const Each<int64_t>& runs) {
    for (Integer& field : integers_) {
      for (int lane = 0; lane < kLanes; ++lane) field.values[lane] = *field.array.of(runs[lane]);
    }
    for (Reals& field : reals_) {
      for (int lane = 0; lane < kLanes; ++lane) field.homes[lane] = field.array.of(runs[lane]);
      for (int i = 0; i < field.view.rows; ++i) {
        gather(field.homes, i * field.stride, field.view.columns, field.view[i]);
      }
    }
  }

  void store(const Each<int64_t>& runs) const {
    for (const Integer& field : integers_) {
      for (int lane = 0; lane < kLanes && field.array.is_written(); ++lane) {
        *field.array.of(runs[lane]) = field.values[lane];
      }
    }
    for (const Reals& field : reals_) {
      for (int i = 0; i < field.view.rows && field.array.is_written(); ++i) {
        scatter(field.view[i], field.view.columns, field.homes, i * field.stride);
      }
    }
  }

 private:
  struct Integer {
    Array<int32_t> array;
    Ints values;
  };

  struct Reals {
    Array<float> array;
    Matrix view;
    ptrdiff_t stride;
    Each<float*> homes;
  };

  const Matrix& add(Array<float> array, int rows, int columns, int used) {
    return reals_.emplace_back(Reals{array, copies_.emplace_back(rows, used), columns, {}}).view;
  }

  const Call& call_;
  std::deque<Integer> integers_;
  std::deque<Reals> reals_;
  std::deque<Storage> copies_;
};

// A summary of V = X'X + ridge × I. A vector is a matrix of one row.
class Sketch {
 public:
  virtual ~Sketch() = default;
  virtual void begin() {}  // After the states are loaded.
  // For each row x but the last, which is b: x'V⁻¹b and x'V⁻¹x.
  virtual void measure(const Matrix& rows, Vec* means, Vec* squared_widths) = 0;
  // V⁻¹b, plus `beta` times a vector of covariance V⁻¹. The two rows are b and white noise.
  virtual void sample(const Matrix& rows, Vec beta, const Matrix& out) = 0;
  // Adds the played row, which is zeros in the lanes that do not count. Returns its x'V⁻¹x.
  virtual Vec append(const Matrix& row, Ints action, Ints counts) = 0;
  virtual void compact() {}
};

}  // namespace jaxsketch::lanes
