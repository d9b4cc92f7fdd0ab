# Each target first installs what it lacks, and says so before it does.

NEEDS := packaging/install-needs
# The Rust that is new enough may not be the one on PATH.
WITH_RUST := PATH="$$($(NEEDS) path)"
CARGO := $(WITH_RUST) cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
TRIAL := $(TARGET)/release/strongroom-trial
# Many tests spend most of their time waiting for a daemon or an expiry.
TEST_THREADS ?= $(or $(RUST_TEST_THREADS),$$((3 * $$(nproc))))
VIRTUAL_TOKEN := --manifest-path tests/virtual-token/Cargo.toml
SCRIPTS = $$(grep -rlIE '^\#!.*\b(ba)?sh$$' .ci docs packaging tests vaultfs)

.PHONY: run vms stop test soak lint bench packages fuzz

vms: UP_OPTIONS := --vms
run vms:
	@$(NEEDS) $@
	$(CARGO) build --release --locked
	$(TRIAL) up trial $(UP_OPTIONS)
	@printf "\nTo begin, open researcher1's app in your browser. The address works once:\n"
	@$(TRIAL) app trial researcher1

stop:
	@if [ -d trial ]; then $(TRIAL) down trial; else echo 'There is no trial here to stop.'; fi

test:
	@$(NEEDS) test
	$(CARGO) test --workspace --locked -- --test-threads $(TEST_THREADS)

soak:
	@$(NEEDS) test
	$(CARGO) test --workspace --locked --test system -- --ignored
	STRONGROOM_SIMULATION_STEPS=1000000 $(CARGO) test --workspace --locked --test engine -- --nocapture apart::simulation

lint: TSC := tsc --strict --allowJs --checkJs --noEmit --skipLibCheck --target es2022 --lib es2022,dom,dom.iterable
lint:
	@$(NEEDS) lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) fmt $(VIRTUAL_TOKEN) --check
	$(CARGO) clippy $(VIRTUAL_TOKEN) --target-dir $(TARGET)/tools/virtual-token --locked -- -D warnings
	shellcheck $(SCRIPTS)
# Each script is checked with those that a page loads before it, whose globals it shares.
	$(TSC) core/pages/assets/pages.js auditd/service/src/console/assets/console.js
	$(TSC) core/pages/assets/pages.js core/app/assets/app.js
	$(TSC) core/pages/assets/pages.js core/app/assets/app.js vaultfs/app/assets/upload.js
	$(TSC) --module es2022 core/pages/assets/pages.js vaultfs/viewer/assets/viewer.js
	mypy --strict --cache-dir=/dev/null --python-version 3.9 packaging/strongroom-rescue
	mypy --strict --cache-dir=/dev/null tests/bench
	mypy --strict --cache-dir=/dev/null packaging/build

bench:
	@$(NEEDS) bench
	$(CARGO) build --release --locked
	for script in peers bucket scale groups accounts browsing vms; do tests/bench/$$script.py $(TRIAL) || exit; done
	$(CARGO) bench --locked --package strongroom-auditd --bench scale

packages:
	@$(NEEDS) packages
	$(CARGO) build --release --locked
	$(WITH_RUST) packaging/build/packages.py $(TARGET)/release $(TARGET)/packages

fuzz:
	@$(NEEDS) fuzz
	$(WITH_RUST) tests/fuzz/run
