# `make demo` and `make test` are all that a machine with Rust needs.

CARGO ?= cargo
PROGRAMS := $(abspath $(or $(CARGO_TARGET_DIR),target))/debug

# Debian packages; scripts/need-packages knows how to tell that each is there.
BUILD_PACKAGES := gcc libc6-dev
LAB_PACKAGES := iproute2 nftables iputils-ping
LINT_PACKAGES := shellcheck
TEST_PACKAGES := curl util-linux
TEST_PACKAGES += modemmanager dbus-daemon
TEST_PACKAGES += python3-jsonschema
TEST_PACKAGES += tshark
TEST_PACKAGES += groff-base openssl libfaketime chromium python3-prometheus-client
TEST_PACKAGES += python3-websockets sip-tester gpsd
TEST_PACKAGES += kamailio kamailio-tls-modules nodejs npm
BENCH_PACKAGES := iperf3 sockperf openvpn wireguard-go wireguard-tools

.PHONY: bench build demo fuzz soak test lint
.NOTPARALLEL:

build:
	@scripts/need-packages $(BUILD_PACKAGES)
	$(CARGO) build --locked --workspace --bins

demo: build
	@scripts/need-packages $(LAB_PACKAGES)
	$(PROGRAMS)/frmcs-lab demo

# `make test ONLY=border` runs the tests whose names contain that word.
test: lint build
	@scripts/need-packages $(LAB_PACKAGES) $(TEST_PACKAGES)
	scripts/need-schemathesis
	scripts/need-oidc-provider
	$(CARGO) test --locked --workspace --no-run
	FRMCS_PROGRAMS=$(PROGRAMS) scripts/with-namespaces $(CARGO) test --frozen --workspace --no-fail-fast $(ONLY)

# As root, on a machine that is otherwise idle. `make bench ONLY="tcp udp"` measures those rows.
# The driver is optimised too, since it plays the application whose requests are timed.
bench:
	@scripts/need-packages $(BUILD_PACKAGES) $(LAB_PACKAGES) $(BENCH_PACKAGES)
	$(CARGO) build --locked --release --workspace --bins
	FRMCS_PROGRAMS=$(dir $(PROGRAMS))release $(CARGO) bench --locked --workspace --bench speed -- $(ONLY)

# `make fuzz ONLY=sdp SECONDS_EACH=60` fuzzes one parser for a minute.
fuzz:
	@scripts/need-packages $(BUILD_PACKAGES) g++
	fuzz/run $(or $(SECONDS_EACH),300) $(ONLY)

# `make soak SEED=7 SESSIONS=5000 CROSSINGS=20 FAULTS=40` is a smaller one that can be repeated.
soak: export FRMCS_SOAK_SEED := $(or $(SEED),$(shell date +%s))
soak: export FRMCS_SOAK_SESSIONS := $(or $(SESSIONS),100000)
soak: export FRMCS_SOAK_CROSSINGS := $(or $(CROSSINGS),500)
soak: export FRMCS_SOAK_FAULTS := $(or $(FAULTS),200)
soak:
	@scripts/need-packages $(BUILD_PACKAGES) $(LAB_PACKAGES)
	$(CARGO) build --locked --release --workspace --bins
	$(CARGO) test --locked --workspace --test e2e --no-run
	FRMCS_PROGRAMS=$(dir $(PROGRAMS))release scripts/with-namespaces $(CARGO) test --frozen --workspace --test e2e soak::sessions -- --nocapture

lint:
	@scripts/need-packages $(BUILD_PACKAGES) $(LINT_PACKAGES)
	$(CARGO) fmt --all --check
	rustfmt --edition 2024 --check fuzz/targets/*.rs
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	scripts/lint-scripts
	scripts/check-conformance
	scripts/check-conformance docs/threat-model.md

include packaging/delivery.mk
