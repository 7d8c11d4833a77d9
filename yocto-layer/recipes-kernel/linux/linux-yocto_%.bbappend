FILESEXTRAPATHS:prepend:frmcs := "${THISDIR}/files:"

SRC_URI:append:frmcs = " file://frmcs.cfg"
