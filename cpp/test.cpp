// What the example leaves out: the rest of the header, and errors. It takes an empty folder.

#include <cmath>
#include <fstream>
#include <sstream>

#include "spikemat.hpp"

namespace {

using spikemat::ConnectionMonitor;
using spikemat::Matrix;
using Floats = std::vector<float>;
using Indices = std::vector<std::int32_t>;
using Fired = std::vector<std::uint32_t>;

int failures = 0;

void check(bool holds, int line) {
  if (!holds) std::cerr << __FILE__ << ':' << line << ": failed\n";
  failures += !holds;
}

template <class Call>
bool throws(Call call, const std::string& cause) {
  try {
    call();
  } catch (const spikemat::Error& error) {
    if (std::string(error.what()).find(cause) != std::string::npos) return true;
    std::cerr << error.what() << '\n';
  }
  return false;
}

#define CHECK(...) check((__VA_ARGS__), __LINE__)
#define THROWS(call, cause) CHECK(throws([&] { call; }, cause))

// 1  .  2
// .  . -4
Matrix small() { return Matrix::from_coo(2, 3, Indices{1, 0, 0}, Indices{2, 2, 0}, Floats{-4, 2, 1}); }

Floats weights(const Matrix& w) { return {w.weights().begin(), w.weights().end()}; }

void products_and_updates() {
  auto w = small();
  CHECK(w.indptr()[1] == 2 && w.indices()[1] == 2);
  Floats post{10, 10, 10}, pre(2);
  w.propagate(Fired{1, 0, 1}, post);
  w.propagate(Fired{}, {post.data(), 3});
  w.propagate_back(Fired{2}, pre);
  CHECK(post == Floats{11, 10, 8} && pre == Floats{2, -4});
  w.update_on_post(Fired{2}, pre);
  w.update_on_pre(Fired{0}, Floats{1, 1, 1}, 0, 3);
  CHECK(weights(w) == Floats{2, 3, -8});

  THROWS(w.propagate(Fired{2}, post), "presynaptic neuron 2 fired, but there are 2");
  THROWS(w.propagate(Fired{0}, pre), "target has length 2, expected 3");
  THROWS(w.update_on_post(Fired{0, 3}, pre), "postsynaptic neuron 3");
  THROWS(w.update_on_pre(Fired{0}, pre), "expected 3");
  THROWS(w.update_on_pre(Fired{0}, post, 1, 0), "");
  THROWS(Matrix::from_coo(1, 1, Indices{0}, Indices{-1}, Floats{1}), "-1");
  CHECK(weights(w) == Floats{2, 3, -8} && post == Floats{11, 10, 8});
}

void files(const std::string& folder) {
  const std::vector<std::string> ranks{folder + "/w.0.wmat", folder + "/w.1.wmat"};
  for (int rank : {0, 1}) {
    std::ofstream(ranks[rank]) << "%%MatrixMarket matrix coordinate real general\n"
                               << "% Connection name: ee\n% Locked range: 2\n1 2 1\n"
                               << "1 " << rank + 1 << ' ' << rank + 0.5 << '\n';
  }
  const auto w = Matrix::read_wmat_ranks(ranks);
  CHECK(weights(w) == Floats{0.5, 1.5} && w.name() == "ee" && w.warnings().empty());
  CHECK(Matrix::read_wmat(ranks[0]).warnings().size() == 1);
  THROWS(Matrix::read_wmat(folder + "/absent.wmat"), "absent.wmat");
  THROWS(Matrix::read_wmat_ranks({}), "");
  THROWS(w.write_wmat(folder + "/absent/w.wmat"), "absent/w.wmat");
}

void statistics() {
  auto w = small();
  spikemat::MonitorOptions options;
  options.connect_id = 7;
  options.pre = {"in", 3, {1, 2}};
  ConnectionMonitor m(w, options);
  w.weights()[1] = 2.5;
  m.observe(30, w);
  CHECK(m.get_connect_id() == 7 && m.get_num_neurons_pre() == 2 && m.get_num_neurons_post() == 3);
  CHECK(m.get_num_synapses() == 3 && m.get_fan_in(1) == 0 && m.get_fan_out(0) == 2);
  CHECK(m.get_max_weight() == 2 && m.get_max_weight(true) == 2.5 && m.get_min_weight(true) == -4);
  CHECK(m.get_time_ms_current_snapshot() == 30 && m.get_time_ms_last_snapshot() == 0);
  CHECK(m.get_time_ms_since_last_snapshot() == 30 && m.get_total_abs_weight_change() == 0.5);
  CHECK(m.get_num_weights_changed() == 1 && m.get_percent_weights_changed(0) == 100);
  CHECK(m.get_num_weights_in_range(0, 3) == 2 && m.get_percent_weights_in_range(-4, 3) == 100);
  CHECK(m.get_num_weights_with_value(1) == 1 && m.get_percent_weights_with_value(0) == 0);
  CHECK(m.take_snapshot()[1][2] == -4 && std::isnan(m.take_snapshot()[1][0]));
  CHECK(m.calc_weight_changes()[0][2] == 0.5 && m.take_snapshot_sparse() == weights(w));
  std::ostringstream text;
  m.print_sparse(2, 1, 1, text);
  m.print(text);
  CHECK(text.str().find("[0,2] 2.5000 (+0.5000)   \n(t=0.030s) ConnectionMonitor ID=7: 3(in)") !=
        std::string::npos);

  // A simulator's own rows: unsorted, with a spare slot, and rewired.
  m.observe(40, {2, 3, Indices{0, 3, 3}, Indices{2, -1, 0}, Floats{3, 9, 0}});
  CHECK(m.calc_weight_changes_sparse() == Floats{-1, 0.5});

  THROWS(m.get_fan_in(-1), "the neuron id is -1");
  THROWS(m.print_sparse(m.kAll, -1), "max_conn");
  THROWS(m.record(39, w), "time runs backwards");
  THROWS(m.set_update_time_interval_sec(0), "the interval is 0 s");
  THROWS(m.observe(50, {2, 3, Indices{0, 5, 1}, Indices{0}, Floats{1}}), "indptr");
  ConnectionMonitor huge(Matrix::from_coo(3000000, 3000000, Indices{}, Indices{}, Floats{}));
  THROWS(huge.take_snapshot(), "use take_snapshot_sparse");
}

void recordings(const std::string& folder) {
  spikemat::MonitorOptions options;
  options.path = folder + "/recording";
  options.start_ms = 500;
  const auto start = [&] { return ConnectionMonitor(small(), options).get_time_ms_current_snapshot(); };
  CHECK(start() == 500);
  THROWS(start(), "already exists");
  options.start_ms.reset();
  options.if_exists = spikemat::IfExists::Continue;
  CHECK(start() == 500);
  options.if_exists = spikemat::IfExists::Replace;
  CHECK(start() == 0);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 2) return 2;
  products_and_updates();
  files(argv[1]);
  statistics();
  recordings(argv[1]);
  return failures > 0;
}
