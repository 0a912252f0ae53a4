// Regularly firing inputs drive integrate-and-fire neurons through synapses with pair STDP.
//
//     example INPUT.wmat OUTPUT.wmat RECORDING

#include <cstdint>
#include <iostream>
#include <vector>

#include "spikemat.hpp"

namespace {

constexpr std::int64_t kDurationMs = 3000;
constexpr float kDecay = 0.95f, kThreshold = 4.0f, kLearningRate = 0.002f, kMaxWeight = 1.0f;

// Runs in steps of 1 ms, and returns the number of output spikes.
std::size_t simulate(spikemat::Matrix& w, spikemat::ConnectionMonitor& monitor) {
  std::vector<float> potential(w.cols()), pre_trace(w.rows()), post_trace(w.cols());
  std::vector<std::uint32_t> pre, post;
  std::size_t spikes = 0;
  for (std::int64_t time_ms = 1; time_ms <= kDurationMs; ++time_ms) {
    pre.clear();
    for (std::uint32_t i = 0; i < w.rows(); ++i) {
      if (time_ms % (20 + i % 61) == 0) pre.push_back(i);
    }
    w.propagate(pre, potential);

    post.clear();
    for (std::uint32_t j = 0; j < w.cols(); ++j) {
      if (potential[j] > kThreshold) post.push_back(j);
    }
    spikes += post.size();

    // The postsynaptic trace is negative: an input that comes after an output spike is weakened.
    w.update_on_pre(pre, post_trace, 0.0f, kMaxWeight);
    for (auto i : pre) pre_trace[i] += kLearningRate;
    w.update_on_post(post, pre_trace, 0.0f, kMaxWeight);
    for (auto j : post) {
      post_trace[j] -= kLearningRate;
      potential[j] = 0.0f;
    }
    for (auto* values : {&potential, &pre_trace, &post_trace}) {
      for (float& value : *values) value *= kDecay;
    }
    monitor.record(time_ms, w);
  }
  return spikes;
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 4) {
    std::cerr << "usage: example INPUT.wmat OUTPUT.wmat RECORDING\n";
    return 2;
  }
  auto w = spikemat::Matrix::read_wmat(argv[1]);
  for (const auto& warning : w.warnings()) std::cerr << "warning: " << warning << '\n';

  spikemat::MonitorOptions options;
  options.path = argv[3];
  options.weight_range = {0.0, kMaxWeight};
  spikemat::ConnectionMonitor monitor(w, options);

  std::cout << simulate(w, monitor) << " spikes\n";
  std::cout << monitor.get_num_weights_changed(0.05) << " weights changed by 0.05 or more\n";
  monitor.print_sparse(0, 4);
  monitor.close();
  w.write_wmat(argv[2]);
} catch (const spikemat::Error& error) {
  std::cerr << "error: " << error.what() << '\n';
  return 1;
}
