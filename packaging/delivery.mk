# What is delivered, written to dist/. docs/firmware.md describes each target.

VERSION := $(shell sed -n 's/^version = "\(.*\)"$$/\1/p' Cargo.toml)
BUILD := $(abspath $(or $(CARGO_TARGET_DIR),target))
ARCHIVE := dist/frmcs-gateway-$(VERSION).tar.gz
DEB = dist/frmcs-gateway_$(VERSION)_$(shell dpkg --print-architecture).deb
IMAGE := dist/frmcs-gateway-$(VERSION)-x86-64
RELEASE := $(BUILD)/from-dist/target/release/frmcs-gateway

IMAGE_PACKAGES := mmdebstrap debian-archive-keyring systemd squashfs-tools fdisk dosfstools mtools e2fsprogs
IMAGE_PACKAGES += grub-efi-amd64-bin
BUNDLE_PACKAGES := rauc squashfs-tools
GUEST_PACKAGES := qemu-system-x86 ovmf openssh-client openssl curl jq

.PHONY: dist release deb image bundle test-image test-install lint-delivery

dist:
	packaging/make-dist $(ARCHIVE)

# From the archive, so that every package and image proves that it builds offline.
release: dist
	@scripts/need-packages $(BUILD_PACKAGES)
	packaging/build-from-dist $(ARCHIVE) $(BUILD)/from-dist --release --package frmcs-gateway

# `make deb GATEWAY_BINARY=FILE` packs a binary that is already built.
deb: $(if $(GATEWAY_BINARY),,release)
	@scripts/need-packages dpkg-dev
	packaging/make-deb $(or $(GATEWAY_BINARY),$(RELEASE)) $(DEB)

image: deb
	@scripts/need-packages $(IMAGE_PACKAGES)
	image/make-root $(BUILD)/image $(DEB) $(IMAGE).squashfs
	image/make-disk $(IMAGE).squashfs $(IMAGE).img

# Signs what `make image` made, and so what was tested.
bundle:
	@scripts/need-packages $(BUNDLE_PACKAGES)
	image/make-bundle $(IMAGE).squashfs $(VERSION) '$(CERT)' '$(KEY)' $(IMAGE).raucb

test-image: image $(if $(FRMCS_PROGRAMS),,build)
	@scripts/need-packages $(LAB_PACKAGES) $(BUNDLE_PACKAGES) $(GUEST_PACKAGES)
	tests/image/run $(or $(FRMCS_PROGRAMS),$(PROGRAMS)) $(IMAGE).img $(IMAGE).squashfs

test-install:
	@scripts/need-packages $(BUILD_PACKAGES) $(LAB_PACKAGES) git
	packaging/test-install $(BUILD)

lint-delivery:
	@scripts/need-packages systemd python3-venv
	scripts/check-unit
	scripts/lint-yocto
