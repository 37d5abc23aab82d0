# Each target installs the Debian or Ubuntu packages that it lacks, and uses sudo only for what needs root.

BUILD_PACKAGES := build-essential clang libclang-dev m4 pkg-config libelf-dev zlib1g-dev
DEMO_PACKAGES := iproute2 iputils-ping traceroute ethtool
DEB_PACKAGES := dpkg-dev
TEST_PACKAGES := bgpdump bgpq4 bird2 bzip2 exabgp fastnetmon frr gobgpd iptables keepalived lintian mtr-tiny nfdump \
	nfdump-sflow nftables openbgpd pmacct procps prometheus python3 shellcheck stayrtr systemd tcpdump tmux tshark
GUEST_PACKAGES := bird2 debian-archive-keyring e2fsprogs xz-utils

CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
BINARY := $(TARGET)/release/peregrine
SCRIPTS := .ci/run deploy/build-deb deploy/install-packages $(addprefix deploy/debian/,postinst prerm postrm)
SCRIPTS += tests/check-rust-api tests/guest/agent tests/guest/build-image

# The commit that users have, which `make compat` compares with.
RELEASED := 31aa341
COMPAT := $(abspath $(TARGET))/compat/$(RELEASED)

# Cargo's plug-ins are installed here if they are missing, unoptimised because they run for seconds.
TOOLS ?= $(abspath $(TARGET))/tools
export PATH := $(PATH):$(TOOLS)/bin
need = command -v $(1) >/dev/null || CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off \
	CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 $(CARGO) install --quiet --locked --root $(TOOLS) $(1)@$(2)

# Cargo builds as the user, and only the programs that make namespaces run as root.
ifneq ($(shell id -u),0)
SUDO := sudo
AS_ROOT := --config "target.'cfg(unix)'.runner = 'sudo -E'"
endif

.PHONY: build compat demo test test-drivers lint deb

build:
	@deploy/install-packages $(BUILD_PACKAGES)
	$(CARGO) build --release --locked

demo: build
	@deploy/install-packages $(DEMO_PACKAGES)
	$(SUDO) $(BINARY) lab --demo

test:
	@deploy/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(DEB_PACKAGES) $(TEST_PACKAGES) $(GUEST_PACKAGES)
	@$(MAKE) --no-print-directory lint
	$(CARGO) test --workspace --locked --no-fail-fast $(AS_ROOT)

# Every emulated NIC with every kernel and engine. The guests' image is built on first use, and kept in target/tmp.
test-drivers:
	@deploy/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) $(GUEST_PACKAGES)
	$(CARGO) test --workspace --locked --test guest $(AS_ROOT) -- --include-ignored

lint:
	@deploy/install-packages $(BUILD_PACKAGES) shellcheck
	@{ $(CARGO) fmt --version && $(CARGO) clippy --version; } >/dev/null 2>&1 || rustup component add rustfmt clippy
	$(CARGO) fmt --all --check
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	shellcheck $(SCRIPTS)
	$(CARGO) check --workspace --all-targets --locked
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --workspace --no-deps --document-private-items --locked
	@$(call need,cargo-deny,0.22.2)
	$(CARGO) deny --locked check licenses sources

# Too slow for `make test`, which has the quick forms. Run it before a release.
compat: $(COMPAT)/peregrine
	@deploy/install-packages $(DEMO_PACKAGES)
	@$(call need,cargo-semver-checks,0.51.0)
	tests/check-rust-api $(COMPAT)/source $(COMPAT)
	PEREGRINE_RELEASED=$< $(CARGO) test --workspace --locked --test e2e $(AS_ROOT) -- --show-output compat::

$(COMPAT)/peregrine:
	@deploy/install-packages $(BUILD_PACKAGES)
	mkdir -p $(COMPAT)/source
	git archive $(RELEASED) | tar -xC $(COMPAT)/source
	$(CARGO) build --release --locked --manifest-path $(COMPAT)/source/Cargo.toml --target-dir $(COMPAT)/build
	cp $(COMPAT)/build/release/peregrine $@

deb: build
	@deploy/install-packages $(DEB_PACKAGES)
	deploy/build-deb $(BINARY) $(TARGET)/debian
