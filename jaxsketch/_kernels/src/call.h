// The arrays of one call from JAX, found by name and checked for their types and shapes.
//
// A call serves a batch of runs. Each array begins with the batch's axes, any of which may have
// length 1 if the runs share the array.
#pragma once

#include <deque>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "matrix.h"

namespace jaxsketch {

enum class Type : uint8_t { kFloat, kInt, kUnsigned, kBool, kOther };

template <typename T>
constexpr Type kTypeOf = std::is_same_v<T, float>      ? Type::kFloat
                         : std::is_same_v<T, int32_t>  ? Type::kInt
                         : std::is_same_v<T, uint32_t> ? Type::kUnsigned
                                                       : Type::kBool;

inline void require(bool holds, std::string_view what) {
  if (!holds) throw std::invalid_argument(std::string(what));
}

struct Buffer {
  std::string_view name;
  Type type;
  void* data;
  const int64_t* lengths;
  size_t rank;
  bool is_written;
};

// One run's part of a buffer. It is null if the call has no such buffer.
template <typename T>
class Array {
 public:
  Array() = default;
  Array(const Buffer& buffer, const std::vector<int64_t>& batch, int64_t size)
      : buffer_(&buffer), batch_(&batch), size_(size) {}

  T* of(int64_t run) const {
    if (buffer_ == nullptr) return nullptr;
    int64_t offset = 0;
    int64_t step = size_;
    for (size_t axis = batch_->size(); axis-- > 0;) {
      const int64_t index = axis == 0 ? run : run % (*batch_)[axis];
      if (axis > 0) run /= (*batch_)[axis];
      if (buffer_->lengths[axis] > 1) offset += index * step;
      step *= buffer_->lengths[axis];
    }
    return static_cast<T*>(buffer_->data) + offset;
  }

  bool is_written() const { return buffer_->is_written; }

 private:
  const Buffer* buffer_ = nullptr;
  const std::vector<int64_t>* batch_ = nullptr;
  int64_t size_ = 0;
};

class Call {
 public:
  // The last buffer has the whole batch's axes.
  Call(std::vector<Buffer> buffers, size_t batch_rank) : buffers_(std::move(buffers)) {
    require(!buffers_.empty() && buffers_.back().rank >= batch_rank, "The batch has no axes.");
    batch_.assign(buffers_.back().lengths, buffers_.back().lengths + batch_rank);
    for (const Buffer& buffer : buffers_) {
      check(buffer.rank >= batch_rank, buffer.name);
      for (size_t axis = 0; axis < batch_rank; ++axis) {
        const int64_t length = buffer.lengths[axis];
        check(length == batch_[axis] || (length == 1 && !buffer.is_written), buffer.name);
      }
    }
  }

  int64_t runs() const {
    int64_t count = 1;
    for (const int64_t length : batch_) count *= length;
    return count;
  }

  bool has(std::string_view name) const { return find(name) != nullptr; }

  bool is_shared(std::string_view name) const {
    const Buffer* buffer = find(name);
    return buffer != nullptr && std::all_of(buffer->lengths, buffer->lengths + batch_.size(),
                                            [](int64_t length) { return length == 1; });
  }

  // The length of one of a run's axes.
  int length(std::string_view name, size_t axis = 0) const {
    const Buffer* buffer = find(name);
    check(buffer != nullptr && batch_.size() + axis < buffer->rank, name);
    const int64_t length = buffer->lengths[batch_.size() + axis];
    check(length <= kLongestAxis, name);
    return static_cast<int>(length);
  }

  template <typename T>
  Array<T> input(std::string_view name, std::initializer_list<int> shape = {}) const {
    const Buffer* buffer = find(name);
    check(buffer != nullptr && buffer->type == kTypeOf<T>, name);
    check(buffer->rank == batch_.size() + shape.size() &&
              std::equal(shape.begin(), shape.end(), buffer->lengths + batch_.size()),
          name);
    int64_t size = 1;
    for (const int length : shape) size *= length;
    return {*buffer, batch_, size};
  }

  template <typename T>
  Array<T> optional(std::string_view name, std::initializer_list<int> shape = {}) const {
    return has(name) ? input<T>(name, shape) : Array<T>();
  }

  template <typename T>
  Array<T> output(std::string_view name, std::initializer_list<int> shape = {}) const {
    const Array<T> array = input<T>(name, shape);
    check(array.is_written(), name);
    return array;
  }

  static void check(bool holds, std::string_view name) {
    if (!holds) {
      throw std::invalid_argument("'" + std::string(name) +
                                  "' is missing, or its shape or type does not fit the policy.");
    }
  }

 private:
  static constexpr int64_t kLongestAxis = int64_t{1} << 30;

  const Buffer* find(std::string_view name) const {
    for (const Buffer& buffer : buffers_) {
      if (buffer.name == name) return &buffer;
    }
    return nullptr;
  }

  std::vector<Buffer> buffers_;
  std::vector<int64_t> batch_;
};

// The working copy of a run's state and settings. An algorithm asks for each field once and keeps
// the reference. `load` then fills all the fields from a run, and `store` writes them back.
class State {
 public:
  // `in_place` works on the buffers themselves wherever their rows need no padding.
  State(const Call& call, bool in_place) : call_(call), in_place_(in_place) {}

  const Call& call() const { return call_; }

  float& real(std::string_view name) {
    return reals_.emplace_back(Scalar<float>{call_.input<float>(name)}).value;
  }

  int32_t& integer(std::string_view name) {
    return integers_.emplace_back(Scalar<int32_t>{call_.input<int32_t>(name)}).value;
  }

  float* const& vector(std::string_view name, int length, float padding = 0) {
    return add(call_.input<float>(name, {length}), 1, length, padding).view.data;
  }

  const Matrix& matrix(std::string_view name, int rows, int columns) {
    return add(call_.input<float>(name, {rows, columns}), rows, columns, 0).view;
  }

  // An array that is used where it lies, with no padding.
  float* const& reals(std::string_view name, std::initializer_list<int> shape) {
    return real_arrays_.emplace_back(Plain<float>{call_.input<float>(name, shape)}).data;
  }

  int32_t* const& integers(std::string_view name, std::initializer_list<int> shape) {
    return integer_arrays_.emplace_back(Plain<int32_t>{call_.input<int32_t>(name, shape)}).data;
  }

  void load(int64_t run) {
    for (auto& field : reals_) field.value = *(field.home = field.array.of(run));
    for (auto& field : integers_) field.value = *(field.home = field.array.of(run));
    for (auto& field : real_arrays_) field.data = field.array.of(run);
    for (auto& field : integer_arrays_) field.data = field.array.of(run);
    for (Rows& field : matrices_) {
      Matrix& view = field.view;
      field.home = field.array.of(run);
      if (!field.is_copy) view.data = field.home;
      for (ptrdiff_t i = 0; field.is_copy && i < view.rows; ++i) {
        copy_padded(field.home + i * view.columns, view.columns, view.data + i * view.stride,
                    field.padding);
      }
    }
  }

  void store() const {
    for (const auto& field : reals_) {
      if (field.array.is_written()) *field.home = field.value;
    }
    for (const auto& field : integers_) {
      if (field.array.is_written()) *field.home = field.value;
    }
    for (const Rows& field : matrices_) {
      const Matrix& view = field.view;
      for (ptrdiff_t i = 0; field.is_copy && field.array.is_written() && i < view.rows; ++i) {
        std::copy_n(view.data + i * view.stride, view.columns, field.home + i * view.columns);
      }
    }
  }

 private:
  template <typename T>
  struct Scalar {
    Array<T> array;
    T* home = nullptr;
    T value = 0;
  };

  template <typename T>
  struct Plain {
    Array<T> array;
    T* data = nullptr;
  };

  struct Rows {
    Array<float> array;
    Matrix view;
    float padding;
    bool is_copy;
    float* home = nullptr;
  };

  Rows& add(Array<float> array, int rows, int columns, float padding) {
    const bool is_copy = !in_place_ || columns % kLanes != 0;
    Matrix view{nullptr, rows, columns, columns};
    if (is_copy) view = copies_.emplace_back(rows, columns);
    return matrices_.emplace_back(Rows{array, view, padding, is_copy});
  }

  const Call& call_;
  bool in_place_;
  std::deque<Scalar<float>> reals_;
  std::deque<Scalar<int32_t>> integers_;
  std::deque<Plain<float>> real_arrays_;
  std::deque<Plain<int32_t>> integer_arrays_;
  std::deque<Rows> matrices_;
  std::deque<Storage> copies_;
};

}  // namespace jaxsketch
