# Each target installs what it needs first; see setup/install.

TARGET := $(or $(CARGO_TARGET_DIR),target)
BIN := $(TARGET)/release
# `make test` has 6.18. These are all other series from 6.12 on that Debian has, but for 7.1 and 7.2, whose images
# cannot load a scheduler (docs/scheduler.md, Limits). `patched` is 6.12 with kernel-patch/linux, built once.
OTHER_KERNELS := patched 6.16 6.17 6.19 7.0 7.3

.PHONY: build deb setup demo lint test test-all

build:
	@setup/install build
	cargo build --release --locked

deb: build
	@setup/install deb
	@setup/debian/build $(BIN) $(TARGET)/debian

setup:
	@setup/install build deb demo test

demo: build
	@setup/install demo
	@echo 'Running sysbench on this machine, with and without futexd.'
	@$(BIN)/futexd ab --suite bound --only sysbench-mutex --runs 7
	@echo
	@echo 'Booting a guest with sched_ext, to compare its default scheduler with futexd.'
	@$(BIN)/futexd ab --vm --suite wakes --only hand-off --runs 7 </dev/null

lint: setup
	cargo fmt --all --check
	cargo clippy --release --locked --workspace --all-targets -- -D warnings

# Guests are emulated, and a debug build is too slow in them.
test: lint
	cargo test --release --locked --workspace --no-fail-fast

test-all: test
	@setup/install test-all
	FUTEXD_TEST_KERNELS='$(OTHER_KERNELS)' FUTEXD_TEST_SOAK=1 cargo test --release --locked --workspace --no-fail-fast
