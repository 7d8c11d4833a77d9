LIC_FILES_CHKSUM = "file://LICENSE;md5=3b83ef96387f14655fc854ddc3c6bd57"

# Where `make dist` has put the source archive.
FRMCS_DIST_DIR ?= "${THISDIR}/../../../dist"
# nooelint: oelint.vars.fileextrapaths,oelint.vars.outofcontext - the archive lies outside the layer
FILESEXTRAPATHS:prepend := "${FRMCS_DIST_DIR}:"
SRC_URI = "file://frmcs-gateway-${PV}.tar.gz"

S = "${UNPACKDIR}/frmcs-gateway-${PV}"

inherit features_check systemd

REQUIRED_DISTRO_FEATURES = "systemd usrmerge"
