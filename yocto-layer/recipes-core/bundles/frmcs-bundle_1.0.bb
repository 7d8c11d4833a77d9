# nooelint: oelint.var.mandatoryvar.SRC_URI - it packs what the image recipe made
SUMMARY = "FRMCS gateway update"
DESCRIPTION = "The root file system of frmcs-image, signed with RAUC_KEY_FILE and RAUC_CERT_FILE."
SECTION = "base"
LICENSE = "Apache-2.0"

inherit bundle

RAUC_BUNDLE_COMPATIBLE = "${FRMCS_COMPATIBLE}"
RAUC_BUNDLE_VERSION = "${DISTRO_VERSION}"
RAUC_BUNDLE_FORMAT = "verity"
RAUC_BUNDLE_SLOTS = "rootfs"
RAUC_SLOT_rootfs = "frmcs-image"
RAUC_SLOT_rootfs[fstype] = "squashfs"
