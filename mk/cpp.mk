.PHONY: cpp-library cpp-example

CPP_TARGET = $(or $(CARGO_TARGET_DIR),target)
CPP_PROFILE ?= release
CPP_PREFIX = build/cpp
CPP_FLAGS = -std=c++17 -O1 -Wall -Wextra -Wpedantic -Werror -I$(CPP_PREFIX)/include
CPP_LIBS = $(CPP_PREFIX)/lib/libspikemat.a -lpthread -ldl

cpp-library: ## Build the C++ headers and static library into build/cpp; needs no Python
	cargo rustc --locked --profile $(CPP_PROFILE) --lib --features cpp --crate-type staticlib
	mkdir -p $(CPP_PREFIX)/lib $(CPP_PREFIX)/include/rust $(CPP_PREFIX)/include/spikemat/src
	cp $(CPP_TARGET)/$(CPP_PROFILE:dev=debug)/libspikemat.a $(CPP_PREFIX)/lib/
	cp cpp/spikemat.hpp $(CPP_PREFIX)/include/
	cp $(CPP_TARGET)/cxxbridge/rust/cxx.h $(CPP_PREFIX)/include/rust/
	cp $(CPP_TARGET)/cxxbridge/spikemat/src/cpp.rs.h $(CPP_PREFIX)/include/spikemat/src/

$(CPP_PREFIX)/example $(CPP_PREFIX)/test: $(CPP_PREFIX)/%: cpp/%.cpp cpp-library
	$(CXX) $(CPP_FLAGS) $< $(CPP_LIBS) -o $@

cpp-example: $(CPP_PREFIX)/example $(CPP_PREFIX)/test $(READY) ## Run the C++ example and tests
	$(PY) cpp/check_example.py $(CPP_PREFIX)/example
	rm -rf $(CPP_PREFIX)/scratch && mkdir $(CPP_PREFIX)/scratch
	$(CPP_PREFIX)/test $(CPP_PREFIX)/scratch
