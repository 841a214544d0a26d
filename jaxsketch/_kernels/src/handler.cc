// The library's entry points. Every kernel is reached through one handler of XLA's foreign
// function interface, which shares the runs of a batch among XLA's threads.
#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>

#include "worker.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsketch {
namespace {

namespace ffi = xla::ffi;

Buffer describe(const ffi::AnyBuffer& buffer, std::string_view& names, bool is_written) {
  const std::string_view name = names.substr(0, names.find(' '));
  names.remove_prefix(std::min(name.size() + 1, names.size()));
  const ffi::DataType given = buffer.element_type();
  const Type type = given == ffi::F32    ? Type::kFloat
                    : given == ffi::S32  ? Type::kInt
                    : given == ffi::U32  ? Type::kUnsigned
                    : given == ffi::PRED ? Type::kBool
                                         : Type::kOther;
  const auto lengths = buffer.dimensions();
  return {name, type, buffer.untyped_data(), lengths.begin(), lengths.size(), is_written};
}

// The runs of a call, which each thread takes a group at a time. The caller takes its share too,
// and waits only for threads that have begun, so a busy pool cannot make it wait for ever.
class Queue {
 public:
  Queue(const Call& call, const Request& request)
      : call_(call),
        request_(request),
        runs_(call.runs()),
        group_(Worker::group_size(call, request)) {}

  int64_t groups() const { return (runs_ + group_ - 1) / group_; }

  void work() {
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      if (next_ >= runs_) return;  // The call may be over, and its buffers gone.
      ++working_;
    }
    std::optional<std::string> failure;
    try {
      Worker worker(call_, request_);
      for (int64_t first = 0; (first = next_.fetch_add(group_)) < runs_;) {
        worker.serve(first, static_cast<int>(std::min<int64_t>(group_, runs_ - first)));
      }
    } catch (const std::exception& error) {
      failure = error.what();
      next_ = runs_;
    }
    const std::lock_guard<std::mutex> lock(mutex_);
    if (failure) failure_ = std::move(failure);
    if (--working_ == 0) is_idle_.notify_all();
  }

  std::optional<std::string> wait() {
    std::unique_lock<std::mutex> lock(mutex_);
    is_idle_.wait(lock, [&] { return working_ == 0; });
    return failure_;
  }

 private:
  const Call& call_;
  const Request request_;
  const int64_t runs_;
  const int group_;
  std::atomic<int64_t> next_{0};
  std::mutex mutex_;
  std::condition_variable is_idle_;
  int working_ = 0;
  std::optional<std::string> failure_;
};

// `names` has a word for each argument and then for each result. The last `shared` arguments are
// the first results too, as XLA has been told, and are named once.
ffi::Error serve(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                 std::string_view operation, std::string_view estimator, std::string_view names,
                 int64_t shared, int64_t batch_rank, int64_t dim, bool is_thompson,
                 bool uses_threads) {
  std::optional<std::string> failure;
  try {
    std::vector<Buffer> buffers;
    for (size_t i = 0; i + shared < arguments.size(); ++i) {
      buffers.push_back(describe(arguments.get<ffi::AnyBuffer>(i).value(), names, false));
    }
    for (size_t i = 0; i < results.size(); ++i) {
      buffers.push_back(describe(*results.get<ffi::AnyBuffer>(i).value(), names, true));
    }
    const Call call(std::move(buffers), batch_rank);
    const auto queue =
        std::make_shared<Queue>(call, Request{operation, estimator, dim, is_thompson});
    const int64_t threads = uses_threads ? std::min(pool.num_threads(), queue->groups()) : 1;
    for (int64_t thread = 1; thread < threads; ++thread) pool.Schedule([queue] { queue->work(); });
    queue->work();
    failure = queue->wait();
  } catch (const std::exception& error) {
    failure = error.what();
  }
  return failure ? ffi::Error::InvalidArgument(*failure) : ffi::Error::Success();
}

}  // namespace
}  // namespace jaxsketch

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsketch_kernel, jaxsketch::serve,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("operation")
                                  .Attr<std::string_view>("estimator")
                                  .Attr<std::string_view>("names")
                                  .Attr<int64_t>("shared")
                                  .Attr<int64_t>("batch_rank")
                                  .Attr<int64_t>("dim")
                                  .Attr<bool>("is_thompson")
                                  .Attr<bool>("uses_threads"));

// The builds that this processor can run, fastest first. Only the portable build is asked.
extern "C" const char* jaxsketch_instructions() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool is_wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                         __builtin_cpu_supports("avx512vl");
    return is_wide ? "avx512 avx2 portable" : "avx2 portable";
  }
#endif
  return "portable";
}

#pragma GCC visibility pop
