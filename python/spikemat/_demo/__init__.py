"""The Vogels-Abbott benchmark network, which `spikemat demo` simulates."""
