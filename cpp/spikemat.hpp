// spikemat for C++17: load a wmat, propagate spikes, update weights, and monitor them.
//
// Rows are presynaptic neurons, columns postsynaptic, and both count from 0. Objects move but do
// not copy, and like a std::unique_ptr must not be used once moved from. Const methods may be
// called from several threads at once.

#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <iostream>
#include <limits>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "rust/cxx.h"
#include "spikemat/src/cpp.rs.h"

namespace spikemat {

/// What a failed call throws: a std::exception whose what() names the cause.
using Error = rust::Error;

/// Borrowed elements: a pointer and a count, or any container with data() and size().
template <class T>
class Span {
 public:
  Span(T* first, std::size_t count) : first_(first), count_(count) {}

  template <class Container, class = std::enable_if_t<std::is_convertible_v<
                                 decltype(std::declval<Container&>().data()), T*>>>
  Span(Container&& elements) : Span(elements.data(), elements.size()) {}

  T* data() const { return first_; }
  std::size_t size() const { return count_; }
  T* begin() const { return first_; }
  T* end() const { return first_ + count_; }
  T& operator[](std::size_t k) const { return first_[k]; }

  operator rust::Slice<T>() const { return {first_, count_}; }

 private:
  T* first_;
  std::size_t count_;
};

/// The neurons that fired, in any order. One that is listed twice counts once.
using Spikes = Span<const std::uint32_t>;

/// A sparse matrix of fixed structure, with a column index.
class Matrix {
 public:
  /// Reads a wmat or another Matrix Market file, plain or gzipped. See warnings().
  static Matrix read_wmat(const std::string& path) { return read_wmat_ranks({path}); }

  /// Reads and merges the files that Auryn wrote on several ranks.
  static Matrix read_wmat_ranks(const std::vector<std::string>& paths) {
    const std::vector<rust::Str> names(paths.begin(), paths.end());
    return Matrix(bridge::read({names.data(), names.size()}));
  }

  /// Takes the row, column and weight of each synapse, in any order. Duplicates add.
  static Matrix from_coo(std::size_t rows, std::size_t cols, Span<const std::int32_t> row,
                         Span<const std::int32_t> col, Span<const float> weights) {
    return Matrix(bridge::from_coo({rows, cols}, row, col, weights));
  }

  /// Writes a wmat file, which appears only once it is whole.
  void write_wmat(const std::string& path) const { self_->write(path); }

  /// The connection's name in the file that it was read from.
  std::string name() const { return std::string(self_->name()); }

  /// What the user should hear of that file: duplicates, missing ranks, a wrong count.
  std::vector<std::string> warnings() const {
    const auto warnings = self_->warnings();
    return std::vector<std::string>(warnings.begin(), warnings.end());
  }

  std::size_t rows() const { return self_->csr().rows; }
  std::size_t cols() const { return self_->csr().cols; }
  std::size_t nnz() const { return weights().size(); }

  /// The compressed rows, with ascending columns. They last as long as the matrix.
  Span<const std::int32_t> indptr() const { return self_->csr().indptr; }
  Span<const std::int32_t> indices() const { return self_->csr().indices; }
  Span<const float> weights() const { return self_->csr().weights; }
  Span<float> weights() { return self_->weights_mut(); }

  // In the next four, `target` and the traces must not overlap weights(). A call that throws has
  // changed nothing.

  /// Adds the weight of each synapse (i, j) whose row i fired to target[j].
  void propagate(Spikes pre, Span<float> target) const { self_->propagate(false, pre, target); }

  /// Adds the weight of each synapse (i, j) whose column j fired to target[i].
  void propagate_back(Spikes post, Span<float> target) const {
    self_->propagate(true, post, target);
  }

  /// Adds post_trace[j] to each synapse (i, j) whose row i fired, and clips those synapses alone.
  void update_on_pre(Spikes pre, Span<const float> post_trace, float w_min = -kInfinity,
                     float w_max = kInfinity) {
    self_->update(false, pre, post_trace, {w_min, w_max});
  }

  /// The same with pre_trace[i], for each synapse whose column j fired.
  void update_on_post(Spikes post, Span<const float> pre_trace, float w_min = -kInfinity,
                      float w_max = kInfinity) {
    self_->update(true, post, pre_trace, {w_min, w_max});
  }

 private:
  static constexpr float kInfinity = std::numeric_limits<float>::infinity();

  explicit Matrix(rust::Box<bridge::Matrix> self) : self_(std::move(self)) {}

  rust::Box<bridge::Matrix> self_;
};

/// What a monitor is shown: a Matrix, or a simulator's own compressed rows. Those may be in any
/// order and change between calls, and a slot whose column is negative is spare.
class Weights {
 public:
  Weights(const Matrix& w) : Weights(w.rows(), w.cols(), w.indptr(), w.indices(), w.weights()) {}

  Weights(std::size_t rows, std::size_t cols, Span<const std::int32_t> indptr,
          Span<const std::int32_t> indices, Span<const float> weights)
      : csr_{rows, cols, indptr, indices, weights} {}

 private:
  friend class ConnectionMonitor;
  bridge::Csr csr_;
};

/// The neurons at one end of a connection.
struct Group {
  std::string name;
  std::int32_t id = 0;
  /// The extents in x, y and z, with x varying fastest. By default the group is a line.
  std::vector<std::size_t> grid = {};
};

/// What to do about a recording that is already there: Refuse, Continue, Replace, or Rewind,
/// which deletes its snapshots after `start_ms` and then continues it.
using IfExists = bridge::IfExists;

struct MonitorOptions {
  /// Where to record, if anywhere: CARLsim's format if it ends in ".dat", else a sparse folder.
  /// "default" is results/conn_<pre>_<post>.dat.
  std::string path;
  IfExists if_exists = IfExists::Refuse;
  /// Seconds between snapshots, or -1 to leave them to take_snapshot().
  double interval_s = 1.0;
  /// The time of the first weights. By default it is 0, or the end of a continued recording.
  std::optional<std::int64_t> start_ms;
  std::int16_t connect_id = 0;
  Group pre{"pre", 0};
  Group post{"post", 1};
  bool plastic = true;
  /// The configured minimum and maximum; by default those of the first weights.
  std::optional<std::array<double, 2>> weight_range;
};

/// CARLsim's connection monitor, with its methods in snake case. docs/monitor.md describes them.
class ConnectionMonitor {
 public:
  static constexpr std::int64_t kAll = -1;

  explicit ConnectionMonitor(const Weights& first, const MonitorOptions& options = {})
      : self_(bridge::start(first.csr_, settings(options))) {}

  /// Copies the present weights, and writes a snapshot if one is due.
  void observe(std::int64_t time_ms, const Weights& w) { bridge::observe(*self_, time_ms, w.csr_); }

  /// observe() if a snapshot is due, and else nothing: cheap at every step.
  void record(std::int64_t time_ms, const Weights& w) { bridge::record(*self_, time_ms, w.csr_); }

  /// Writes the present weights and closes the recording. So does the destructor, but it cannot
  /// report an error.
  void close() { self_->close(); }

  void set_update_time_interval_sec(double seconds) { self_->set_update_time_interval_sec(seconds); }

  /// Indexed [pre][post], with NaN where there is no synapse.
  std::vector<std::vector<float>> take_snapshot() { return dense(false); }
  std::vector<std::vector<float>> calc_weight_changes() { return dense(true); }

  /// A value for each synapse, by row and then by column: for a Matrix, the order of weights().
  std::vector<float> take_snapshot_sparse() { return sparse(false); }
  std::vector<float> calc_weight_changes_sparse() { return sparse(true); }

  std::int16_t get_connect_id() const { return self_->get_connect_id(); }
  std::size_t get_num_neurons_pre() const { return self_->get_num_neurons_pre(); }
  std::size_t get_num_neurons_post() const { return self_->get_num_neurons_post(); }
  std::size_t get_num_synapses() const { return self_->get_num_synapses(); }
  std::size_t get_fan_in(std::int64_t post) const { return bridge::fan_in(*self_, post); }
  std::size_t get_fan_out(std::int64_t pre) const { return bridge::fan_out(*self_, pre); }

  double get_min_weight(bool get_current = false) { return self_->get_min_weight(get_current); }
  double get_max_weight(bool get_current = false) { return self_->get_max_weight(get_current); }
  double get_total_abs_weight_change() { return self_->get_total_abs_weight_change(); }

  std::size_t get_num_weights_changed(double min_abs_changed = 1e-5) {
    return self_->get_num_weights_changed(min_abs_changed);
  }
  double get_percent_weights_changed(double min_abs_changed = 1e-5) {
    return self_->get_percent_weights_changed(min_abs_changed);
  }
  std::size_t get_num_weights_in_range(double min_value, double max_value) {
    return self_->get_num_weights_in_range(min_value, max_value);
  }
  double get_percent_weights_in_range(double min_value, double max_value) {
    return self_->get_percent_weights_in_range(min_value, max_value);
  }
  std::size_t get_num_weights_with_value(double value) {
    return self_->get_num_weights_with_value(value);
  }
  double get_percent_weights_with_value(double value) {
    return self_->get_percent_weights_with_value(value);
  }

  std::int64_t get_time_ms_current_snapshot() const { return self_->get_time_ms_current_snapshot(); }
  std::int64_t get_time_ms_last_snapshot() const { return self_->get_time_ms_last_snapshot(); }
  std::int64_t get_time_ms_since_last_snapshot() const {
    return self_->get_time_ms_since_last_snapshot();
  }

  void print(std::ostream& out = std::cout) { out << self_->format(); }
  void print_sparse(std::int64_t post = kAll, std::int64_t max_conn = 100,
                    std::int64_t conn_per_line = 4, std::ostream& out = std::cout) {
    out << bridge::format_sparse(*self_, post, max_conn, conn_per_line);
  }

 private:
  template <class T>
  static rust::Slice<const T> slice(const std::optional<T>& value) {
    return value ? rust::Slice<const T>(&*value, 1) : rust::Slice<const T>();
  }

  static bridge::Group group(const Group& g) { return {g.id, g.name, Span<const std::size_t>(g.grid)}; }

  static bridge::Settings settings(const MonitorOptions& o) {
    return {o.path,       o.if_exists,   o.interval_s, slice(o.start_ms),    o.connect_id,
            group(o.pre), group(o.post), o.plastic,    slice(o.weight_range)};
  }

  std::vector<float> sparse(bool changes) {
    const auto values = bridge::values(*self_, changes, false);
    return {values.data(), values.data() + values.size()};
  }

  std::vector<std::vector<float>> dense(bool changes) {
    const auto cells = bridge::values(*self_, changes, true);
    std::vector<std::vector<float>> rows(get_num_neurons_pre());
    const std::size_t width = get_num_neurons_post();
    for (std::size_t i = 0; i < rows.size(); ++i) {
      rows[i].assign(cells.data() + i * width, cells.data() + (i + 1) * width);
    }
    return rows;
  }

  rust::Box<bridge::Monitor> self_;
};

}  // namespace spikemat
