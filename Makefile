# One build serves the tests and the guests: the dev profile is optimised enough for both.
# docs/internals/testing.md says what `test` and `test-all` each run.
CARGO ?= $(or $(shell command -v cargo),$(HOME)/.cargo/bin/cargo)
TARGET := $(or $(CARGO_TARGET_DIR),target)
OCSSD := $(TARGET)/debug/ocssd
JOBS ?= 2
SEEDS ?= 2000
CAMPAIGNS_WITHOUT_GUEST := ftl fdp zoned kv pebble willow
QUICK_SCENARIOS = $(shell awk '/^[a-z]/ { print $$1 }' guest-tests/quick.txt)
SLOW_TESTS = $(shell grep '^[a-z]' tests/slow.txt)
RUN_SCENARIOS = $(OCSSD) test --jobs $(JOBS) --logs $(TARGET)/ocssd-logs

# An incremental build pays off only after an edit, and makes the first build slower.
QUICK_CARGO_TEST = CARGO_INCREMENTAL=0 RUSTC_WORKSPACE_WRAPPER="$(CURDIR)/tests/unoptimised-tests.sh" \
    $(CARGO) test --locked

.PHONY: demo test test-without-guests guests test-all test-debug-guest lint setup build host-packages

demo: build
	OCSSD=$(OCSSD) qemu-scripts/demo.sh

# The first command builds `ocssd` too. After a `cargo build`, it would compile the library again.
test: host-packages
	$(QUICK_CARGO_TEST) --no-run
	$(MAKE) --no-print-directory --jobs test-without-guests guests
	$(QUICK_CARGO_TEST) --test 'harness*' -- --ignored quick::
	$(RUN_SCENARIOS) --junit $(TARGET)/junit.xml $(QUICK_SCENARIOS)

test-without-guests:
	@$(QUICK_CARGO_TEST) -- $(SLOW_TESTS:%=--skip %)

# This needs `ocssd` to be built. Guest `current` is only downloaded and unpacked, which leaves a
# core for the tests that run meanwhile, so it comes before the kernel that takes every core.
guests:
	$(OCSSD) setup --guest current
	$(OCSSD) setup --guest lightnvm

# This picks no tests by name, so none can be forgotten. It skips only the one that needs a file
# system of its own, and the one that needs guest `debug`. Every campaign runs, even after one has failed.
test-all: host-packages
	@images/install-host-packages.sh clang lld
	$(CARGO) test --locked --no-default-features -- --include-ignored
	$(CARGO) test --locked --no-run
	$(OCSSD) setup
	$(CARGO) test --locked -- --include-ignored --skip a_file_system_with_no_space_left --skip guest_debug
	$(RUN_SCENARIOS) --junit $(TARGET)/junit.xml
	oldest=$$($(OCSSD) setup --print-oldest-qemu) && \
	    $(RUN_SCENARIOS) --junit $(TARGET)/junit-qemu-7.2.xml --qemu "$$oldest" \
	    ftl-fio@current@blk ftl-ext4-kill@lightnvm@blk
	$(CARGO) build --locked --release
	status=0; for name in $(CAMPAIGNS_WITHOUT_GUEST); do \
	    echo "campaign $$name:"; \
	    $(TARGET)/release/ocssd campaign run $$name --seeds $(SEEDS) --jobs $(JOBS) || status=1; \
	done; exit $$status

test-debug-guest: host-packages
	$(CARGO) test --locked --test harness -- --ignored guest_debug

lint: host-packages
	@images/install-host-packages.sh shellcheck clang
	clang --target=wasm32 -nostdlib -std=c11 -Wall -Wextra -Wpedantic -Werror --analyze \
	    -Xanalyzer -analyzer-werror -o /dev/null apps/app.c
	$(CARGO) fmt --check
	$(CARGO) fmt --check --manifest-path fuzz/Cargo.toml
	$(CARGO) clippy --locked --all-targets --all-features -- -D warnings
	$(CARGO) clippy --locked --all-targets --no-default-features -- -D warnings
	$(CARGO) clippy --locked --all-targets --no-default-features --features server -- -D warnings
	RUSTDOCFLAGS=-Dwarnings $(CARGO) doc --locked --no-deps --lib
	shellcheck --shell=sh --exclude=SC1091 .ci/run images/guest/init images/guest/bin/* \
	    $$(find fuzz/*.sh images guest-tests qemu-scripts src tests -name '*.sh')

setup: build
	$(OCSSD) setup

build: host-packages
	$(CARGO) build --locked

host-packages:
	@command -v $(CARGO) >/dev/null || { echo "install Rust first, with rustup" >&2; exit 2; }
	@images/install-host-packages.sh
