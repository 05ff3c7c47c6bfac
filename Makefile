# Each target first installs what it needs, in one call of setup/install, so that apt fetches its lists only once.

TARGET := $(or $(CARGO_TARGET_DIR),target)
BIN := $(TARGET)/release
# `make test` boots only 6.18. These are all series from 6.12 on that Debian has, but for 7.1 and 7.2, whose images
# cannot load a scheduler (docs/scheduler.md, Limits). `patched` is 6.12 with kernel-patch/linux, built once.
ALL_KERNELS := 6.18 patched 6.16 6.17 6.19 7.0 7.3

BUILD := cargo build --release --locked
# Guests are emulated, and a debug build is too slow in them.
TEST := cargo test --release --locked --workspace --no-fail-fast
# Slow tests are marked as ignored. The skipped one is no test: it panics on purpose when another test starts it.
WITH_SLOW_TESTS := -- --include-ignored --skip panic_with_the_screen_up

.PHONY: build deb setup demo lint test test-all

build:
	@setup/install build
	$(BUILD)

deb:
	@setup/install build deb
	$(BUILD)
	@setup/debian/build $(BIN) $(TARGET)/debian

setup:
	@setup/install build deb demo test

demo:
	@setup/install build demo
	$(BUILD)
	@echo 'Running sysbench on this machine, with and without futexd.'
	@$(BIN)/futexd ab --suite bound --only sysbench-mutex --runs 7
	@echo
	@echo 'Booting a guest with sched_ext, to compare its default scheduler with futexd.'
	@$(BIN)/futexd ab --vm --suite wakes --only hand-off --runs 7 </dev/null

lint: setup
	cargo fmt --all --check
	cargo clippy --release --locked --workspace --all-targets -- -D warnings

test: lint
	$(TEST)

test-all: lint
	@setup/install test-all
	FUTEXD_TEST_KERNELS='$(ALL_KERNELS)' FUTEXD_TEST_SOAK=1 $(TEST) $(WITH_SLOW_TESTS)
